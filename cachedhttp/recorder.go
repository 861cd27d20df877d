package cachedhttp

import (
	"bufio"
	"net"
	"net/http"
	"time"
)

// recorder holds a response back for as long as it may yet be shared, so that a
// slow or lost first client holds nobody up. From then on it passes all through.
type recorder struct {
	http.ResponseWriter
	control *http.ResponseController
	held    *response // nil once it has been let go
	limit   int
	publish func(*response)
}

func newRecorder(w http.ResponseWriter, r *http.Request, limit int, publish func(*response)) *recorder {
	held := &response{request: r.Header.Clone(), outer: w.Header().Clone()}
	return &recorder{ResponseWriter: w, control: http.NewResponseController(w), held: held, limit: limit, publish: publish}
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

// share gives a finished response to those who wait, if they may have it, and sends it.
func (rec *recorder) share() {
	if rec.held != nil && rec.held.isPublic(rec.Header()) {
		rec.letGo(rec.held)
	}
}

// unshare leaves those who wait to themselves, and sends what has been held.
func (rec *recorder) unshare() {
	if rec.held != nil {
		rec.letGo(nil)
	}
}

func (rec *recorder) letGo(shared *response) {
	held := rec.held
	if rec.held, held.tail = nil, rec.Header().Clone(); held.status == 0 {
		held.head = held.tail
	}
	rec.publish(shared)
	carry(rec.Header(), held.tail, held.head) // What was set after the status is no header.
	_ = held.send(rec.ResponseWriter)         // The handler's next write fails too.
	carry(rec.Header(), held.head, held.tail)
}

func (rec *recorder) WriteHeader(status int) {
	switch held := rec.held; {
	case held == nil:
		rec.ResponseWriter.WriteHeader(status)
	case held.status != 0:
	case status < 100 || status > 999 || status == http.StatusSwitchingProtocols || !held.isPublic(rec.Header()):
		rec.unshare()
		rec.ResponseWriter.WriteHeader(status)
	case status < 200:
		rec.ResponseWriter.WriteHeader(status) // A hint is for this client alone.
	default:
		held.status, held.head = status, rec.Header().Clone()
	}
}

func (rec *recorder) Write(p []byte) (int, error) {
	if held := rec.held; held != nil && held.status == 0 && held.isPublic(rec.Header()) {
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

func (rec *recorder) SetReadDeadline(t time.Time) error  { return rec.control.SetReadDeadline(t) }
func (rec *recorder) SetWriteDeadline(t time.Time) error { return rec.control.SetWriteDeadline(t) }
func (rec *recorder) EnableFullDuplex() error            { return rec.control.EnableFullDuplex() }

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
