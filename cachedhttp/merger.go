package cachedhttp

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"runtime"
	"strings"
	"sync"

	"github.com/cached/cached"
	"github.com/cached/cached/cachedhttp/internal/handlerid"
)

// middleware is what the handlers that one OnDemand value wraps have in common.
type middleware struct {
	key       keyFunc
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
		passed := passedKey{m.middleware}
		switch {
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
	server := ctx.Value(http.ServerContextKey)
	address := fmt.Sprint(ctx.Value(http.LocalAddrContextKey))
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
		fail(w, http.StatusServiceUnavailable)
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

// runs stores nothing, and only shares loads. A nil response is one that cannot be shared.
type runs = cached.Cache[*response]

func newRuns(maxWaiters int) *runs {
	opts := cached.Options{Hold: cached.Hold{Max: maxWaiters}, Logger: slog.New(slog.DiscardHandler)}
	c, err := cached.New[*response]("http", opts)
	if err != nil {
		panic(err) // Every Hold.Max is valid.
	}
	return c
}

// join returns this request's turn, or else the outcome of another's. Requests
// with the same outcomes share a run of key even if it is over before they join.
func (m *merger) join(ctx context.Context, key string, outcomes *sync.Map) (*turn, *response, error) {
	var (
		shared *response
		err    = errLeft
		relay  = newRelay()
	)
	produce := func(wanted context.Context) (*response, error) {
		if outcome, ok := outcomes.Load(key); ok {
			earlier, _ := outcome.(*response)
			return earlier, nil
		}
		taken, outcome := relay.offer(wanted)
		if taken == nil {
			return nil, errLeft
		}
		outcomes.Store(key, outcome)
		return outcome, nil
	}
	own := relay.await(func() {
		for errors.Is(err, errLeft) {
			shared, err = m.runs.GetOrElse(ctx, key, produce)
		}
	})
	if own != nil {
		return own, nil, nil
	}
	return nil, shared, err
}

// lead runs the handler for r and for those who wait.
func (m *merger) lead(w http.ResponseWriter, r *http.Request, t *turn) {
	defer runtime.KeepAlive(m) // The key may hold the handler's address, which no other may take meanwhile.
	defer t.publish(nil)       // An outer ResponseWriter may panic too.

	defer awaitDeadline(r.Context())
	ctx, release := outlast(r.Context(), r.Context(), t.wanted)
	framework := m.oneRouter || isFramework(w)
	if !framework { // It keeps the inner request, for its error pages and its outer middleware.
		defer release()
	}
	inner := r.WithContext(ctx)
	newRecorder(w, w, inner, m.maxBuffer, t.publish).record(m.next, framework)
	r.Pattern = inner.Pattern
}
