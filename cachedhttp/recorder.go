package cachedhttp

import (
	"bufio"
	"context"
	"net"
	"net/http"
	"slices"
	"time"
)

// unblocked is as much of a body as net/http takes without waiting for the client.
const unblocked = 2000

// recorder holds a response back for as long as it may yet be shared, so that a
// slow or lost first client holds nobody up. From then on it passes all through.
type recorder struct {
	http.ResponseWriter
	request *http.Request
	control *http.ResponseController
	held    *response // nil once it has been let go
	limit   int
	publish func(*response)
}

func newRecorder(w http.ResponseWriter, r *http.Request, limit int, publish func(*response)) *recorder {
	held := &response{request: r.Header.Clone(), outer: w.Header().Clone()}
	return &recorder{ResponseWriter: w, request: r, control: http.NewResponseController(w), held: held, limit: limit, publish: publish}
}

// writer returns rec as a Hijacker only if there is one behind it.
func (rec *recorder) writer() http.ResponseWriter {
	for w := rec.ResponseWriter; ; {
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
func (rec *recorder) unshare() { rec.letGo(false) }

// letGo sends what has been held. If that is the whole response, those who wait may get it too.
func (rec *recorder) letGo(whole bool) {
	held := rec.held
	if held == nil {
		return
	}
	rec.held, held.tail, held.pattern = nil, rec.Header().Clone(), rec.request.Pattern
	if held.status == 0 {
		held.head = held.tail
	}
	// Session middleware adds its cookie when the response begins, so begin it before judging it.
	start := min(len(held.body), unblocked)
	carry(rec.Header(), held.tail, held.head) // What was set after the status is no header.
	held.begin(rec.ResponseWriter, held.body[:start])
	if held.vary = slices.Concat(tokens(held.head, "Vary"), tokens(rec.Header(), "Vary")); whole && isPublic(held.tail) && isPublic(rec.Header()) {
		rec.publish(held)
	} else {
		rec.publish(nil)
	}
	if start < len(held.body) {
		_, _ = rec.ResponseWriter.Write(held.body[start:]) // The handler's next write fails too.
	}
	carry(rec.Header(), held.head, held.tail)
}

func (rec *recorder) WriteHeader(status int) {
	switch held := rec.held; {
	case held == nil:
		rec.ResponseWriter.WriteHeader(status)
	case held.status != 0:
	case status < 100 || status > 999 || status == http.StatusSwitchingProtocols || !isPublic(rec.Header()):
		rec.unshare()
		rec.ResponseWriter.WriteHeader(status)
	case status < 200:
		rec.ResponseWriter.WriteHeader(status) // A hint is for this client alone.
	default:
		held.status, held.head = status, rec.Header().Clone()
	}
}

func (rec *recorder) Write(p []byte) (int, error) {
	if held := rec.held; held != nil && held.status == 0 && isPublic(rec.Header()) {
		held.status, held.head, held.implied = http.StatusOK, rec.Header().Clone(), true
	}
	switch held := rec.held; {
	case held == nil || held.status == 0 || len(held.body)+len(p) > rec.limit:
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

func (rec *recorder) FlushError() error {
	rec.unshare()
	return rec.control.Flush()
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
	if server, ok := rec.request.Context().Value(http.ServerContextKey).(*http.Server); ok && max(server.ReadTimeout, server.WriteTimeout) > 0 {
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
