package cachedhttp

import (
	"errors"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/cached/cached/cachedhttp/internal/rfc9111"
)

// errClientIsDone stops a handler that goes on with a long body, when nobody can have any more of it.
var errClientIsDone = errors.New("cachedhttp: the client needs no more of the response")

// replier turns the response to a fill into the one for the client whose request ran it. That client has not asked
// for the cache's conditions, and the fill has lacked its own conditions and its range.
type replier struct {
	http.ResponseWriter
	x        *exchange
	old      *entry // the one that the fill validates, or nil
	why      string
	recorder *recorder

	begun    atomic.Bool
	timedOut atomic.Bool  // the handler has been cancelled, and the client is to have old
	part     rfc9111.Part // of the handler's body, that goes to the client
	written  int64        // by the handler

	described description // set by begin, and the fill's once the response is published
}

func (r *replier) WriteHeader(status int) {
	switch {
	case r.begun.Load():
	case status < http.StatusOK:
		r.ResponseWriter.WriteHeader(status)
	default:
		r.begin(status, false)
	}
}

// begin sends the status, unless that is the one that a first write implies: wrappers may want to sniff the body.
func (r *replier) begin(status int, implied bool) {
	r.begun.Store(true)
	x, header := r.x, r.Header()
	h := head{status: status, header: header, requested: time.Now()}
	r.described = x.describe(h, r.old)
	storable := r.described.storable()
	switch {
	case h.validates(r.old):
		r.replace(r.described.entry, forwarded(r.why, status, storable))
	case r.timedOut.Load(), rfc9111.IsError(status) && x.useOf(r.old).IfOriginFails():
		r.replace(r.old, forwarded("stale", status, false))
	default:
		size := declaredSize(header)
		if size < 0 {
			size = r.recorder.size
		}
		whole := r.recorder.size == size && size >= 0
		x.noteStatus(header, forwarded(r.why, status, storable && whole))
		r.part = rfc9111.Select(x.method, x.selectors, status, header, size, time.Now())
		if !implied || r.part.Status != status {
			r.ResponseWriter.WriteHeader(r.part.Status)
		}
	}
}

// replace sends e in place of the handler's response.
func (r *replier) replace(e *entry, cacheStatus string) {
	header := r.Header()
	clear(header)
	applyChanges(header, nil, r.x.outer)
	status, body := r.x.reply(header, e, cacheStatus)
	r.ResponseWriter.WriteHeader(status)
	_, _ = r.ResponseWriter.Write(body) // It fails only for a client that has gone.
}

func (r *replier) Write(p []byte) (int, error) {
	if !r.begun.Load() {
		r.begin(http.StatusOK, true)
	}
	offset := r.written
	r.written += int64(len(p))
	wanted := r.part.Of(p, offset)
	if len(wanted) == len(p) && offset < r.part.To {
		return r.ResponseWriter.Write(p)
	}
	if offset > r.part.To+int64(r.x.maxBody) {
		_ = r.FlushError() // The handler may now abort the connection.
		return 0, errClientIsDone
	}
	if len(wanted) > 0 {
		if _, err := r.ResponseWriter.Write(wanted); err != nil {
			return 0, err
		}
	}
	if r.recorder.held == nil && r.recorder.request.Context().Err() != nil {
		return 0, errClientIsDone
	}
	return len(p), nil
}

func (r *replier) FlushError() error {
	if !r.begun.Load() {
		r.begin(http.StatusOK, false)
	}
	return http.NewResponseController(r.ResponseWriter).Flush()
}

func (r *replier) Unwrap() http.ResponseWriter { return r.ResponseWriter }
