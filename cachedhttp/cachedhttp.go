// Package cachedhttp caches HTTP responses.
//
// A [Cache] stores them on any backend, as middleware or as a client's transport.
// [OnDemand] only answers simultaneous identical requests with one run of the handler, and keeps nothing.
package cachedhttp

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"sync"

	"github.com/cached/cached/cachedhttp/internal/handlerid"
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
	err := errors.Join(checkNames("IgnoreHeaders", opts.IgnoreHeaders), checkNames("IgnoreCookies", opts.IgnoreCookies))
	if err != nil {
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
