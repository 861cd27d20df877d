package cachedhttp

import (
	"bufio"
	"context"
	"errors"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/cached/cached/cachedhttp/internal/rfc9111"
)

// bufferedBody is as much of a body as net/http takes without waiting for the client.
const bufferedBody = 2000

// maxAfterFlush is how long a response may go on after its first flush and still be shared.
// A proxy flushes every page of unknown length, so little but time tells a page from a stream.
const maxAfterFlush = 250 * time.Millisecond

// isStream reports whether a flushed response says that it is a stream, which spares the others the wait.
func isStream(header http.Header) bool {
	return hasToken(header, "X-Accel-Buffering", "no") || hasToken(header, "Content-Type", streamTypes...)
}

var streamTypes = []string{
	"text/event-stream", "multipart/x-mixed-replace",
	"application/x-ndjson", "application/jsonl", "application/json-seq",
}

// recorder holds a response back until it ends or is flushed, so that a slow or
// lost first client holds nobody up. Once it cannot be shared, all passes through.
type recorder struct {
	http.ResponseWriter
	client       http.ResponseWriter // the one that the request came with, which ResponseWriter is or leads to
	request      *http.Request
	control      *http.ResponseController
	held         *response // nil once it has been released
	limit        int
	preset       int // the status that a framework had before the handler, such as gin's 404 for no route
	publish      func(*response)
	policyHeader func(http.Header) http.Header // returns the header that decides whether the response is shared

	begun     bool  // the status has gone on to the client
	sent      int   // and so has this much of the body
	size      int64 // of the whole body; -1 until that is known
	timer     *time.Timer
	streaming atomic.Bool // maxAfterFlush has passed
	touched   atomic.Bool // the handler has asked for the header
	failed    atomic.Bool // it has given an error's status, or has not come to its end
	tooLong   atomic.Bool // it has outgrown the limit or maxAfterFlush
}

func newRecorder(client, w http.ResponseWriter, r *http.Request, limit int, publish func(*response)) *recorder {
	held := &response{request: r.Header.Clone(), outer: w.Header().Clone()}
	return &recorder{
		ResponseWriter: w,
		client:         client,
		request:        r,
		control:        http.NewResponseController(w),
		held:           held,
		limit:          limit,
		preset:         statusOf(client),
		publish:        publish,
		size:           -1,
		policyHeader:   func(header http.Header) http.Header { return header },
	}
}

// record runs the handler, and publishes what it has written if that can be shared.
func (rec *recorder) record(handler http.Handler, framework bool) {
	defer func() {
		rec.failed.CompareAndSwap(false, rec.held != nil) // It has panicked.
		rec.unshare()
	}()
	handler.ServeHTTP(rec.writer(), rec.request)
	if rec.request.Context().Err() != nil { // The response may be cut short, or about this request's end.
		rec.failed.Store(true)
		rec.unshare()
	}
	rec.release(rec.sawAll(framework))
}

// writer returns rec as a Hijacker only if there is one behind it.
func (rec *recorder) writer() http.ResponseWriter {
	for w := rec.client; ; {
		switch inner := w.(type) {
		case http.Hijacker:
			return hijacker{rec}
		case interface{ Unwrap() http.ResponseWriter }:
			w = inner.Unwrap()
		default:
			return rec
		}
	}
}

// unshare leaves those who wait to themselves, and sends what has been held.
func (rec *recorder) unshare() { rec.release(false) }

// sawAll reports whether the whole response came through the recorder. A framework's
// adapter may write past it, or leave an error for the framework to write afterwards.
func (rec *recorder) sawAll(framework bool) bool {
	if rec.held == nil {
		return false
	}
	if w, ok := rec.client.(statusWriter); ok && w.Written() && !rec.begun {
		return false
	}
	if status := statusOf(rec.client); status != rec.preset && (status != rec.held.status || rec.held.implied) {
		return false
	}
	if w, ok := rec.client.(interface{ Size() int }); ok && w.Size() > rec.sent {
		return false
	}
	return rec.held.status != 0 || rec.touched.Load() && !framework
}

// release sends what has been held. If that is the whole response, those who wait may get it too.
func (rec *recorder) release(whole bool) {
	held, header := rec.held, rec.ResponseWriter.Header()
	if held == nil {
		return
	}
	if rec.timer != nil {
		rec.timer.Stop()
	}
	rec.held = nil
	held.tail = header.Clone()
	held.pattern = rec.request.Pattern
	if held.status == 0 {
		held.head = held.tail
	}
	if rec.begun {
		// Only trailers can follow. The rest is what outer middleware added, such as this client's encoding.
		held.tail = withTrailers(held.head, header)
		held.sent["Vary"] = append(tokens(header, "Vary"), held.sent["Vary"]...)
	}
	if whole {
		rec.size = int64(len(held.body))
	}
	rec.begin(held)
	if whole && rec.isPublic(held) && !isPrivate(rec.policyHeader(header)) {
		rec.publish(held)
	} else {
		rec.publish(nil)
	}
	rec.send(held)
}

func (rec *recorder) isPublic(held *response) bool {
	return isPublic(rec.policyHeader(held.head), rec.policyHeader(held.sent))
}

// begin starts the client's response without waiting for the client. Session middleware
// adds its cookie at that moment, so a response is begun before it is judged.
func (rec *recorder) begin(held *response) {
	if rec.begun {
		return
	}
	header := rec.ResponseWriter.Header()
	now := header.Clone()
	rec.begun = true
	rec.sent = min(len(held.body), bufferedBody)
	applyChanges(header, now, held.head) // What was set after the status is no header.
	held.begin(rec.ResponseWriter, held.body[:rec.sent])
	held.sent = header.Clone()
	applyChanges(header, held.head, now)
}

// send passes on the rest of what is held. It fails only for a client that has gone.
func (rec *recorder) send(held *response) {
	if rec.sent < len(held.body) {
		_, _ = rec.ResponseWriter.Write(held.body[rec.sent:])
		rec.sent = len(held.body)
	}
}

// start fixes the status and the header, or gives up sharing if they rule it out.
func (rec *recorder) start(status int, implied bool) {
	header := rec.ResponseWriter.Header()
	rec.failed.Store(rfc9111.IsError(status))
	if isPrivate(rec.policyHeader(header)) {
		rec.unshare()
		return
	}
	rec.held.status = status
	rec.held.head = header.Clone()
	rec.held.implied = implied
}

func (rec *recorder) Header() http.Header {
	rec.touched.Store(true)
	return rec.ResponseWriter.Header()
}

func (rec *recorder) WriteHeader(status int) {
	switch held := rec.held; {
	case held == nil || held.status != 0:
	case status < 100 || status > 999 || status == http.StatusSwitchingProtocols:
		rec.unshare()
	case status < 200:
		rec.ResponseWriter.WriteHeader(status) // A hint is for this client alone.
	default:
		rec.start(status, false)
	}
	if rec.held == nil {
		rec.ResponseWriter.WriteHeader(status)
	}
}

func (rec *recorder) Write(p []byte) (int, error) {
	if rec.held != nil && rec.held.status == 0 {
		rec.start(http.StatusOK, true)
	}
	switch held := rec.held; {
	case held == nil:
		return rec.ResponseWriter.Write(p)
	case rec.streaming.Load() || len(held.body)+len(p) > rec.limit:
		rec.tooLong.Store(true)
		rec.unshare()
		return rec.ResponseWriter.Write(p)
	case len(p) > 0 && (held.status == http.StatusNoContent || held.status == http.StatusNotModified):
		return 0, http.ErrBodyNotAllowed
	default:
		held.body = append(held.body, p...)
		return len(p), nil
	}
}

func (rec *recorder) Flush() { _ = rec.FlushError() } // http.Flusher has no error.

// FlushError flushes to the first client at once, and goes on recording for the others.
func (rec *recorder) FlushError() error {
	if rec.held != nil && rec.held.status == 0 {
		rec.start(http.StatusOK, false)
	}
	held := rec.held
	if held == nil || rec.streaming.Load() || isStream(held.head) {
		rec.unshare()
		return rec.control.Flush()
	}
	if rec.timer == nil {
		held.flushed = true
		held.flushedAt = len(held.body)
		rec.timer = time.AfterFunc(maxAfterFlush, func() {
			rec.streaming.Store(true)
			rec.tooLong.Store(true)
			rec.publish(nil)
		})
	}
	rec.begin(held)
	if !rec.isPublic(held) {
		rec.unshare()
		return rec.control.Flush()
	}
	rec.send(held)
	if err := rec.control.Flush(); errors.Is(err, http.ErrNotSupported) {
		return err
	}
	return nil // The loss of this client must not stop a handler that others wait for.
}

func (rec *recorder) EnableFullDuplex() error { return rec.control.EnableFullDuplex() }

func (rec *recorder) SetReadDeadline(t time.Time) error {
	rec.unshareIfTimed()
	return rec.control.SetReadDeadline(t)
}

func (rec *recorder) SetWriteDeadline(t time.Time) error {
	rec.unshareIfTimed()
	return rec.control.SetWriteDeadline(t)
}

// unshareIfTimed is for a handler that moves a deadline, which those who wait would still be cut off by.
func (rec *recorder) unshareIfTimed() {
	server, ok := rec.request.Context().Value(http.ServerContextKey).(*http.Server)
	if ok && max(server.ReadTimeout, server.WriteTimeout) > 0 {
		rec.unshare()
	}
}

// CloseNotify is deprecated in net/http, but some frameworks take it for granted.
func (rec *recorder) CloseNotify() <-chan bool {
	closed := make(chan bool, 1)
	context.AfterFunc(rec.request.Context(), func() { closed <- true })
	return closed
}

// Unwrap gives up sharing, since its caller may write past the recorder.
func (rec *recorder) Unwrap() http.ResponseWriter {
	rec.unshare()
	return rec.ResponseWriter
}

type hijacker struct{ *recorder }

func (h hijacker) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	h.unshare()
	return h.control.Hijack()
}
