package cachedhttp

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"time"

	"github.com/cached/cached"
)

// Middleware returns middleware that stores the responses of the handler behind it.
//
// The handler always runs on a request's own goroutine, and never after that request has ended. So when a response
// may be served stale, the one request that refreshes it waits for the handler, and the others get the stale one at once.
// The handler's context is a producer's: in a group, a response gets the tags of the cached values that were read with it.
//
// Middleware panics on rules that are Private or malformed.
func (c *Cache) Middleware(rules Rules) func(http.Handler) http.Handler {
	if rules.Private {
		panic(errors.New("cachedhttp: Rules.Private is for a Transport: a server's cache is shared by all its users"))
	}
	f := c.newFace("middleware", rules)
	return func(next http.Handler) http.Handler { return &server{face: f, next: next} }
}

// server is a handler with a cache before it.
type server struct {
	*face
	next http.Handler
}

func (s *server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	switch {
	case r.Method == http.MethodGet || r.Method == http.MethodHead:
		inner := s.stripped(r)
		s.read(w, inner)
		if inner != r {
			r.Pattern = inner.Pattern
		}
	case isSafe(r.Method):
		s.pass(w, r, "fwd=method")
	default:
		s.write(w, r)
	}
}

// targetOf returns the URL that the client has asked for, whatever outer middleware has made of it.
func targetOf(r *http.Request) *url.URL {
	target, err := url.ParseRequestURI(r.RequestURI)
	if err != nil {
		target = new(*r.URL)
	}
	target.Scheme = "http"
	if r.TLS != nil {
		target.Scheme = "https"
	}
	target.Host = r.Host
	return target
}

func (s *server) pass(w http.ResponseWriter, r *http.Request, status string) {
	s.noteStatus(w.Header(), status)
	s.next.ServeHTTP(w, r)
}

// fillingKey has, in the context of a handler that fills a cache's entry, the tag of its URL.
type fillingKey struct{ *Cache }

func (s *server) read(w http.ResponseWriter, r *http.Request) {
	ctx := r.Context()
	if !concerns(r) || ctx.Err() != nil || isPrivate(w.Header()) {
		s.pass(w, r, "fwd=bypass")
		return
	}
	x := s.newExchange(r, targetOf(r), w.Header())
	if filling := ctx.Value(fillingKey{s.Cache}); filling != nil && filling == x.tag {
		s.next.ServeHTTP(w, r) // The request has met the cache before, as on a router and its subrouter.
		return
	}
	if x.skipsCache() {
		s.pass(w, r, "fwd=bypass")
		x.passed(http.StatusOK, w.Header())
		return
	}
	a := x.lookup(ctx, func() filler { return &handlerFill{x: x, next: s.next, w: w, r: r} })
	switch {
	case a.answered:
	case a.entry != nil:
		status, body := x.reply(w.Header(), a.entry, a.status)
		w.WriteHeader(status)
		_, _ = w.Write(body) // It fails only for a client that has gone.
	case ctx.Err() != nil, errors.Is(a.err, cached.ErrHoldFull):
		fail(w, http.StatusServiceUnavailable)
	case x.wishes.OnlyIfCached(), errors.Is(a.err, cached.ErrTimeout):
		fail(w, http.StatusGatewayTimeout)
	default:
		s.pass(w, r, "fwd=miss")
	}
}

func fail(w http.ResponseWriter, status int) { http.Error(w, http.StatusText(status), status) }

// handlerFill has the handler fill an entry, on the goroutine of its request.
type handlerFill struct {
	x    *exchange
	next http.Handler
	w    http.ResponseWriter
	r    *http.Request

	once sync.Once
	made relay
	old  *entry // set before the turn is offered
	why  string // likewise
	led  bool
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

func (f *handlerFill) end(bool) bool { return f.led }

// lead runs the handler, and answers its own request.
func (f *handlerFill) lead(t *turn) {
	defer t.publish(nil) // An outer ResponseWriter may panic too.
	defer catchUp(f.r.Context())
	f.led = true
	own := &replier{ResponseWriter: f.w, x: f.x, old: f.old, why: f.why}
	inner := f.x.fillRequest(f.handlerContext(t, own), f.old)
	t.recorder = newRecorder(f.w, own, inner, f.x.maxBody, t.publish)
	t.recorder.judged = forSharedCache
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
	if f.x.kind() == "" && f.old == nil {
		wanted = request // Nothing says that its response will be for anyone else.
	}
	// A framework keeps the inner request for its error pages, so its context is not released.
	ctx, cancel := outlast(t.wanted, request, wanted)
	context.AfterFunc(t.wanted, func() {
		if errors.Is(t.wanted.Err(), context.DeadlineExceeded) && !own.begun.Load() && f.x.useOf(f.old).IfOriginFails() {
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
	h := head{status: response.status, header: response.head, sent: response.sent, requested: time.Now()}
	e, shareable, storable := f.x.describe(h, old)
	if !h.validates(old) {
		if size := declaredSize(response.head); size >= 0 && size != int64(len(response.body)) {
			return fetched{failed: true}
		}
		e.Body = response.body
		sniff(e, response.head)
	}
	if shareable {
		got.entry, got.storable = e, storable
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
	if _, named := canonical(header)["Content-Type"]; !named && len(e.Body) > 0 && len(e.Header["Content-Encoding"]) == 0 {
		e.Header["Content-Type"] = []string{http.DetectContentType(e.Body)}
	}
}
