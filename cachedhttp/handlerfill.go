package cachedhttp

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"sync"
	"time"
)

// handlerFill has the handler fill an entry, on the goroutine of its request.
type handlerFill struct {
	x    *exchange
	next http.Handler
	w    http.ResponseWriter
	r    *http.Request

	once sync.Once
	made relay
	old  *entry   // set before the turn is offered
	why  string   // likewise
	own  *replier // set if the request has taken the turn
}

// relay is made on first use, since a hit needs none.
func (f *handlerFill) relay() relay {
	f.once.Do(func() { f.made = newRelay() })
	return f.made
}

func (f *handlerFill) attend() func(wait func()) {
	return func(wait func()) {
		if t := f.relay().await(wait); t != nil {
			f.lead(t)
		}
	}
}

func (f *handlerFill) end(bool) bool { return f.own != nil }

// lead runs the handler, and answers its own request.
func (f *handlerFill) lead(t *turn) {
	defer t.publish(nil) // An outer ResponseWriter may panic too.
	defer awaitDeadline(f.r.Context())
	own := &replier{ResponseWriter: f.w, x: f.x, old: f.old, why: f.why}
	f.own = own
	inner := f.x.fillRequest(f.handlerContext(t, own), f.old)
	t.recorder = newRecorder(f.w, own, inner, f.x.maxBody, t.publish)
	t.recorder.policyHeader = forSharedCache
	own.recorder = t.recorder
	const mayBeFramework = true
	t.recorder.record(f.next, mayBeFramework)
	if own.timedOut.Load() {
		own.WriteHeader(http.StatusGatewayTimeout) // If the handler has written nothing.
	}
	f.r.Pattern = inner.Pattern
}

// handlerContext has the producer's values. It lasts while the request does, or while others
// may wait. It ends at LoadTimeout only if there is a stale response to give in place of the handler's.
func (f *handlerFill) handlerContext(t *turn, own *replier) context.Context {
	request, wanted := f.r.Context(), t.wanted
	if f.x.mergeKey() == "" && f.old == nil {
		wanted = request // Nothing says that its response will be for anyone else.
	}
	// A framework keeps the inner request for its error pages, so its context is not released.
	ctx, cancel := outlast(t.wanted, request, wanted)
	context.AfterFunc(t.wanted, func() {
		timedOut := errors.Is(t.wanted.Err(), context.DeadlineExceeded)
		if timedOut && !own.begun.Load() && f.x.useOf(f.old).IfOriginFails() {
			own.timedOut.Store(true)
			cancel()
		}
	})
	return context.WithValue(ctx, fillingKey{f.x.Cache}, f.x.tag)
}

func (f *handlerFill) fill(ctx context.Context, old *entry, why string) fetched {
	f.old, f.why = old, why
	t, response := f.relay().offer(ctx)
	switch {
	case t == nil:
		return fetched{err: errLeft}
	case t.recorder == nil:
		return fetched{failed: true}
	}
	got := fetched{failed: t.recorder.failed.Load(), tooLong: t.recorder.tooLong.Load()}
	if response == nil || hasLateTrailers(response.tail) {
		return got
	}
	h := head{status: response.status, header: response.head, requested: time.Now()}
	d := f.own.described
	if response.flushed { // Its head went out early, and its age counts from its end.
		d = f.x.describe(h, old)
	}
	f.x.addSent(&d, response.sent)
	if !h.validates(old) {
		if size := declaredSize(response.head); size >= 0 && size != int64(len(response.body)) {
			return fetched{failed: true}
		}
		d.entry.Body = response.body
		sniff(d.entry, response.head)
	}
	if d.shareable() {
		got.entry, got.storable = d.entry, d.storable()
	}
	return got
}

func hasLateTrailers(header http.Header) bool {
	for name := range header {
		if strings.HasPrefix(name, http.TrailerPrefix) {
			return true
		}
	}
	return false
}

// sniff gives e the type that net/http has given it, which a range of its body would not show.
func sniff(e *entry, header http.Header) {
	_, named := canonical(header)["Content-Type"]
	if !named && len(e.Body) > 0 && len(e.Header["Content-Encoding"]) == 0 {
		e.Header["Content-Type"] = []string{http.DetectContentType(e.Body)}
	}
}
