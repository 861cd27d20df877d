package cachedhttp

import (
	"errors"
	"net/http"
	"net/url"

	"github.com/cached/cached"
)

// Middleware returns middleware that stores the responses of the handler behind it.
//
// The handler always runs on a request's own goroutine, and never after that request has ended.
// So when a response may be served stale, the one request that refreshes it waits for the handler,
// and the others get the stale one at once. The handler's context is a producer's: in a group,
// a response gets the tags of the cached values that were read with it.
//
// Middleware panics on rules that are Private or malformed.
func (c *Cache) Middleware(rules Rules) func(http.Handler) http.Handler {
	if rules.Private {
		panic(errors.New("cachedhttp: Rules.Private is for a Transport: a server's cache is shared by all its users"))
	}
	f := c.newFrontend("middleware", rules)
	return func(next http.Handler) http.Handler { return &server{frontend: f, next: next} }
}

// server is a handler with a cache before it.
type server struct {
	*frontend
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
	if !canUseCache(r) || ctx.Err() != nil || isPrivate(w.Header()) {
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
	case x.directives.OnlyIfCached(), errors.Is(a.err, cached.ErrTimeout):
		fail(w, http.StatusGatewayTimeout)
	default:
		s.pass(w, r, "fwd=miss")
	}
}

func fail(w http.ResponseWriter, status int) { http.Error(w, http.StatusText(status), status) }
