// Package cachedhttp is net/http middleware that answers simultaneous identical
// requests with one run of the handler. It keeps nothing afterwards.
package cachedhttp

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"sync"

	"github.com/cached/cached"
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
// One value may wrap many handlers, and each has its own runs. Where gorilla/mux, echo
// or a gin adapter wraps anew for each request, each route of each router has its own.
//
// OnDemand panics if IgnoreHeaders or IgnoreCookies has a name that nothing could match.
func OnDemand(opts Options) func(http.Handler) http.Handler {
	if err := errors.Join(checkNames("IgnoreHeaders", opts.IgnoreHeaders), checkNames("IgnoreCookies", opts.IgnoreCookies)); err != nil {
		panic(fmt.Errorf("cachedhttp: %w", err))
	}
	common := &middleware{key: opts.Key, cookies: newNames(opts.IgnoreCookies...), maxBuffer: cmp.Or(opts.MaxBuffer, 1<<20)}
	if common.key == nil {
		common.key = defaultKey(opts.IgnoreHeaders)
	}
	commonRuns := sync.OnceValue(func() *runs { return newRuns(opts.MaxWaiters) })
	return func(next http.Handler) http.Handler {
		if id, inRequest := identify(next); inRequest {
			return &merger{middleware: common, next: next, runs: commonRuns(), identity: id}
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
	writes    writeLog
}

type merger struct {
	*middleware
	next     http.Handler
	runs     *runs
	identity identity // among those that share runs
}

func (m *merger) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	switch r.Method {
	case http.MethodGet, http.MethodHead:
		inner := withoutCookies(r, m.cookies)
		m.read(w, inner)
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
	key = fmt.Sprintf("%p %q %q %s %s", ctx.Value(http.ServerContextKey), fmt.Sprint(ctx.Value(http.LocalAddrContextKey)), m.identity.of(w, r), r.Method, key)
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
