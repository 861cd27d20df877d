package cachedhttp_test

import (
	"context"
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/cached/cached/cachedhttp"
)

// byAgent picks a handler by a header that is not in the key.
func byAgent(pick func(agent string) http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { pick(r.UserAgent()).ServeHTTP(w, r) })
}

// boxed is a handler that cannot be compared.
type boxed struct{ handlers []http.Handler }

func (b boxed) ServeHTTP(w http.ResponseWriter, r *http.Request) { b.handlers[0].ServeHTTP(w, r) }

func TestHandlersOfOneMiddlewareNeverMix(t *testing.T) {
	type middleware = func(http.Handler) http.Handler
	type pages = map[string]http.Handler
	for name, row := range map[string]struct {
		runs  int64
		stack func(merge middleware, p pages) http.Handler
	}{
		"wrapped once": {2, func(merge middleware, p pages) http.Handler {
			for name, page := range p {
				p[name] = merge(page)
			}
			return byAgent(func(agent string) http.Handler { return p[agent] })
		}},
		"wrapped for each request": {2, func(merge middleware, p pages) http.Handler {
			return byAgent(func(agent string) http.Handler { return merge(p[agent]) })
		}},
		"structs, wrapped for each request": {2, func(merge middleware, p pages) http.Handler {
			for name, page := range p {
				p[name] = boxed{[]http.Handler{page}}
			}
			return byAgent(func(agent string) http.Handler { return merge(p[agent]) })
		}},
		"a new closure for each request": {4, func(merge middleware, p pages) http.Handler {
			return byAgent(func(agent string) http.Handler {
				return merge(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
					p[agent].ServeHTTP(w, r)
				}))
			})
		}},
		"one handler behind different middleware": {2, func(merge middleware, p pages) http.Handler {
			type role struct{}
			page := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				p[r.Context().Value(role{}).(string)].ServeHTTP(w, r)
			})
			stacks := pages{}
			for name := range p {
				next := merge(page)
				stacks[name] = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
					next.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), role{}, name)))
				})
			}
			return byAgent(func(agent string) http.Handler { return stacks[agent] })
		}},
		"wrapped twice": {2, func(merge middleware, p pages) http.Handler {
			for name, page := range p {
				p[name] = merge(merge(page))
			}
			return byAgent(func(agent string) http.Handler { return p[agent] })
		}},
	} {
		t.Run(name, func(t *testing.T) {
			inCrowd(t, func(t *testing.T, c *crowd) {
				p := pages{}
				for _, name := range []string{"a", "b"} {
					p[name] = c.slow(saying(name))
				}
				h := row.stack(cachedhttp.OnDemand(cachedhttp.Options{}), p)
				from := func(agent string) *http.Request { return c.get("User-Agent", agent) }
				assert.Equal(t, []string{"a", "b", "a", "b"}, c.bodies(h, from("a"), from("b"), from("a"), from("b")))
				assert.Equal(t, row.runs, c.runs.Load())
			})
		})
	}
}

func TestTwoServersShareNoRun(t *testing.T) {
	inCrowd(t, func(t *testing.T, c *crowd) {
		h := cachedhttp.OnDemand(cachedhttp.Options{})(c.slow(func(w http.ResponseWriter, r *http.Request) {
			say(w, r.Context().Value(http.ServerContextKey).(*http.Server).Addr)
		}))
		on := func(addr string) *http.Request {
			return c.get().WithContext(context.WithValue(t.Context(), http.ServerContextKey, &http.Server{Addr: addr}))
		}
		assert.Equal(t, []string{"admin", "public"}, c.bodies(h, on("admin"), on("public")))
	})
}

func TestAHandlerThatWritesPastTheMiddlewareIsNotShared(t *testing.T) {
	inCrowd(t, func(t *testing.T, c *crowd) {
		type writer struct{}
		inner := cachedhttp.OnDemand(cachedhttp.Options{})(c.slow(func(_ http.ResponseWriter, r *http.Request) {
			say(r.Context().Value(writer{}).(http.ResponseWriter), "kittens")
		}))
		h := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			inner.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), writer{}, w)))
		})
		assert.Equal(t, []string{"kittens", "kittens"}, c.bodies(h, c.get(), c.get()))
	})
}
