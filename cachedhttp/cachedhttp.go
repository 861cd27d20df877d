// Package cachedhttp caches HTTP responses.
//
// A [Cache] stores them on any backend, as middleware or as a client's transport.
// [OnDemand] only answers simultaneous identical requests with one run of the handler, and keeps nothing.
package cachedhttp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync"

	"github.com/cached/cached"
	"github.com/cached/cached/internal/handlerid"
)

// Options configure [OnDemand]. The zero value is ready to use.
type Options struct {
	// Key decides which GET or HEAD requests are the same, or returns false for one
	// that is to run alone. It must cover all that the response depends on, such as the user.
	//
	// With nil, requests are the same if they agree in scheme, host, URI and every header
	// but the ignored ones. A request then runs alone if it has a body, credentials,
	// a cookie that is not ignored, a condition, a range or an upgrade, or asks for an event stream.
	Key func(*http.Request) (key string, merge bool)
	// IgnoreHeaders names request headers that the response does not depend on, in
	// any case. A trailing * matches a prefix. They add to those that are always ignored:
	// tracing, request IDs, the client's address and software, and Referer.
	// It has no effect with Key.
	IgnoreHeaders []string
	// IgnoreCookies names cookies to take out of GET and HEAD requests, so that neither
	// Key nor the handler sees them. Case matters. A trailing * matches a prefix.
	IgnoreCookies []string
	// MaxBuffer is the largest body that is shared, in bytes. Zero means 1 MiB.
	MaxBuffer int
	// MaxWaiters bounds the requests that wait for one run. Past it they get a 503.
	// Zero means no limit; negative means that none may wait.
	MaxWaiters int
	// OneRouter says that one router alone uses this OnDemand value, so that requests with the
	// same key, host and path reach the same handler, however it is wrapped. Set it to give the
	// middleware to any router, as in router.Use. Make one OnDemand value for each router.
	//
	// A request that meets the middleware more than once is merged only the first time.
	// A response with no status and no body is not shared, since the router may yet write it.
	OneRouter bool
}

// OnDemand returns middleware that merges simultaneous GET or HEAD requests.
//
// The first request runs the handler, and the others get its status, headers and
// body. Those that do not match its Vary share one more run for each variant.
// Each runs the handler itself if the response has Set-Cookie, is private or no-store,
// varies on Cookie or Authorization without being public, keeps streaming, is hijacked,
// outgrows MaxBuffer, ends in a panic, or takes over a minute.
//
// If the first client disconnects, the handler's context goes on while others wait.
// Once a request with an unsafe method has returned through the middleware, later
// requests for its path do not join a run from before.
//
// Wrap the whole router in it, or set OneRouter and give it to the router. Without OneRouter,
// one value may wrap many handlers ahead of any request, and each has its own runs.
//
// OnDemand panics if IgnoreHeaders or IgnoreCookies has a name that nothing could match.
func OnDemand(opts Options) func(http.Handler) http.Handler {
	if err := errors.Join(checkNames("IgnoreHeaders", opts.IgnoreHeaders), checkNames("IgnoreCookies", opts.IgnoreCookies)); err != nil {
		panic(fmt.Errorf("cachedhttp: %w", err))
	}
	common := &middleware{
		key:       opts.Key,
		cookies:   newNames(opts.IgnoreCookies...),
		maxBuffer: cmp.Or(opts.MaxBuffer, 1<<20),
		oneRouter: opts.OneRouter,
	}
	if common.key == nil {
		common.key = defaultKey(opts.IgnoreHeaders)
	}
	commonRuns := sync.OnceValue(func() *runs { return newRuns(opts.MaxWaiters) })
	return func(next http.Handler) http.Handler {
		if opts.OneRouter {
			return &merger{middleware: common, next: next, runs: commonRuns()}
		}
		if id, inRequest := handlerid.Identify(next); inRequest {
			return &merger{middleware: common, next: next, runs: commonRuns(), id: id}
		}
		// What is wrapped ahead of any request stands alone. Even the same handler may be behind other middleware.
		return &merger{middleware: common, next: next, runs: newRuns(opts.MaxWaiters)}
	}
}

// middleware is what the handlers that one OnDemand value wraps have in common.
type middleware struct {
	key       func(*http.Request) (string, bool)
	cookies   names
	maxBuffer int
	oneRouter bool
	writes    writeLog
}

type merger struct {
	*middleware
	next http.Handler
	runs *runs
	id   handlerid.ID // among those that share runs; zero with OneRouter
}

// passedKey marks the context of a request that has passed through a OneRouter middleware.
type passedKey struct{ *middleware }

func (m *merger) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	switch r.Method {
	case http.MethodGet, http.MethodHead:
		inner := withoutCookies(r, m.cookies)
		switch passed := (passedKey{m.middleware}); {
		case !m.oneRouter:
			m.read(w, inner)
		case r.Context().Value(passed) == nil:
			inner = inner.WithContext(context.WithValue(r.Context(), passed, true))
			m.read(w, inner)
		default:
			// All layers have the same runs. Here a request would wait for itself,
			// or share a run with one that has not been through the middleware in between.
			m.next.ServeHTTP(w, inner)
		}
		if inner != r {
			r.Pattern = inner.Pattern
		}
	case http.MethodOptions, http.MethodTrace:
		m.next.ServeHTTP(w, r)
	default:
		defer m.writes.record(pathsOf(r)) // One that fails or panics may have changed something too.
		m.next.ServeHTTP(w, r)
	}
}

func (m *merger) read(w http.ResponseWriter, r *http.Request) {
	ctx := r.Context()
	key, merge := "", false
	if ctx.Err() == nil && !isPrivate(w.Header()) {
		key, merge = m.key(r)
	}
	if !merge {
		m.next.ServeHTTP(w, r)
		return
	}
	server, address := ctx.Value(http.ServerContextKey), fmt.Sprint(ctx.Value(http.LocalAddrContextKey))
	key = fmt.Sprintf("%p %q %q %s %s", server, address, m.destination(w, r), r.Method, key)
	key, leave := m.writes.enter(key, pathsOf(r))
	defer leave()

	own, shared, err := m.join(ctx, key, new(sync.Map))
	// Each round serves at least the request that runs the handler, so the rounds end.
	for shared != nil && shared.fits(w.Header()) {
		variant, same := shared.variant(r.Header, w.Header())
		if same {
			r.Pattern = shared.pattern
			shared.replay(w)
			return
		}
		own, shared, err = m.join(ctx, fmt.Sprintf("variant %p %s", shared, variant), &shared.variants)
	}
	switch {
	case own != nil:
		m.lead(w, r, own)
	case errors.Is(err, cached.ErrHoldFull), ctx.Err() != nil:
		http.Error(w, http.StatusText(http.StatusServiceUnavailable), http.StatusServiceUnavailable)
	default:
		m.next.ServeHTTP(w, r)
	}
}

// destination tells apart the handlers that have the same runs. Where a route stands
// for its handler, it has what routers go by, since a Key may leave that out.
func (m *merger) destination(w http.ResponseWriter, r *http.Request) string {
	handler, byRoute := m.id.Key(w, r)
	if !byRoute && !m.oneRouter {
		return handler
	}
	sent, _, _ := strings.Cut(r.RequestURI, "?")
	return fmt.Sprintf("%s %q %q %q %q", handler, r.Host, sent, r.URL.Path, r.URL.RawPath)
}
