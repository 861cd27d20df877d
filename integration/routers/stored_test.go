package routers_test

import (
	"compress/gzip"
	"crypto/rand"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/alexedwards/scs/v2"
	"github.com/alexedwards/scs/v2/memstore"
	"github.com/labstack/echo/v4"
	echomiddleware "github.com/labstack/echo/v4/middleware"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	"github.com/cached/cached/cachedhttp"
)

func storing(t *testing.T) middleware {
	c, err := cachedhttp.New("pages", cached.Options{URL: "memory://"})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, c.Close()) })
	return c.Middleware(cachedhttp.Rules{FreshFor: 10 * time.Second})
}

// ages are the pauses after which a page that says brief is missing, fresh, stale but usable, and in need of validation.
var ages = []time.Duration{0, time.Second, 15 * time.Second, time.Hour}

const brief = "max-age=10, stale-while-revalidate=30"

// validated is a slow page that answers conditions and ranges. Its ETag never changes.
func (c *counter) validated(control string, text func(*http.Request) string) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		c.work()
		w.Header().Set("Cache-Control", control)
		w.Header().Set("Etag", `"1"`)
		http.ServeContent(w, r, "page.html", time.Time{}, strings.NewReader(text(r)))
	})
}

// bothSides runs a test with the cache behind other middleware, and in front of it.
func bothSides(t *testing.T, name string, test func(t *testing.T, serve func(other middleware, h http.Handler) site)) {
	run(t, name+"/outside the cache", func(t *testing.T) {
		test(t, func(other middleware, h http.Handler) site { return serve(t, chain(h, other, storing(t))) })
	})
	run(t, name+"/inside the cache", func(t *testing.T) {
		test(t, func(other middleware, h http.Handler) site { return serve(t, chain(h, storing(t), other)) })
	})
}

func TestStoredPagesWorkUnderAnyRouter(t *testing.T) {
	all := maps.Clone(routers)
	maps.Copy(all, unrecognised)
	delete(all, "gin, among others") // Its adapter drops the middleware's request, so the handler sees the client's range.
	for name, router := range all {
		run(t, name, func(t *testing.T) {
			var runs counter
			var version atomic.Int64
			page := runs.validated(brief, func(r *http.Request) string { return fmt.Sprint(r.Header.Get("X-Api-Key"), version.Load()) })
			s := serve(t, router(storing(t), routes{"/page": http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if r.Method == http.MethodPut {
					version.Add(1)
					return
				}
				page.ServeHTTP(w, r)
			})}))
			as := func(user string, header ...string) *http.Request { return s.get(append(header, "X-Api-Key", user)...) }
			for _, age := range ages {
				time.Sleep(age)
				replies := s.together(as("ann"), as("bob"), as("ann"), as("bob"))
				assert.Equal(t, []string{"ann0", "bob0", "ann0", "bob0"}, bodies(replies), "after %v", age)
				for _, reply := range replies {
					assert.Equal(t, http.StatusOK, reply.status, "after %v", age)
				}
			}
			assert.EqualValues(t, 6, runs.Load(), "a fill, a refresh and a validation for each user")
			s.do(s.request(http.MethodPut, "/page"))
			assert.Equal(t, []string{"ann1", "bob1"}, bodies(s.together(as("ann"), as("bob"))))
			for _, age := range ages {
				time.Sleep(age)
				part := s.do(as("cy", "Range", "bytes=1-2"))
				assert.Equal(t, http.StatusPartialContent, part.status, "after %v", age)
				assert.Equal(t, "y1", part.body, "after %v", age)
			}
		})
	}
}

func TestNoVisitorGetsAStoredTokenOrSession(t *testing.T) {
	for _, control := range []string{"", brief, "public, " + brief} {
		bothSides(t, control, func(t *testing.T, serve func(middleware, http.Handler) site) {
			sessions := &scs.SessionManager{Store: memstore.NewWithCleanupInterval(0), Codec: scs.GobCodec{}, Lifetime: 24 * time.Hour, Cookie: scs.SessionCookie{Name: "session"}}
			s := serve(sessions.LoadAndSave, new(counter).validated(control, func(r *http.Request) string {
				if !sessions.Exists(r.Context(), "csrf") {
					sessions.Put(r.Context(), "csrf", rand.Text())
				}
				return sessions.GetString(r.Context(), "csrf")
			}))
			cookies := map[string]string{} // by token
			for _, age := range ages {
				time.Sleep(age)
				for _, reply := range s.together(s.get(), s.get()) {
					cookie, err := http.ParseSetCookie(reply.header.Get("Set-Cookie"))
					require.NoError(t, err)
					require.NotContains(t, cookies, reply.body)
					cookies[reply.body] = cookie.Name + "=" + cookie.Value
				}
				for token, cookie := range cookies {
					whole, part := s.do(s.get("Cookie", cookie)), s.do(s.get("Cookie", cookie, "Range", "bytes=0-9"))
					assert.Equal(t, []string{token, token[:10]}, []string{whole.body, part.body})
					assert.Empty(t, whole.header["Set-Cookie"])
				}
			}
		})
	}
}

// underEcho turns echo's middleware into net/http's.
func underEcho(m echo.MiddlewareFunc) middleware {
	return func(next http.Handler) http.Handler {
		router := echo.New()
		router.Use(m)
		return echoRoutes(router, routes{"/page": next})
	}
}

func decoded(t *testing.T, r reply) string {
	if r.header.Get("Content-Encoding") == "" {
		return r.body
	}
	require.Equal(t, []string{"gzip"}, r.header["Content-Encoding"])
	reader, err := gzip.NewReader(strings.NewReader(r.body))
	require.NoError(t, err)
	text, err := io.ReadAll(reader)
	require.NoError(t, err)
	return string(text)
}

func TestAStoredPageHasTheEncodingThatItsClientAccepts(t *testing.T) {
	text := strings.Repeat("<p>kitten", 1000)
	for name, compressor := range map[string]middleware{"gzhttp": compress, "echo": underEcho(echomiddleware.Gzip())} {
		for _, order := range [][]string{{"gzip", "identity"}, {"identity", "gzip"}} {
			bothSides(t, name+"/"+order[0]+" first", func(t *testing.T, serve func(middleware, http.Handler) site) {
				var runs counter
				s := serve(compressor, runs.validated("public, "+brief, func(*http.Request) string { return text }))
				for _, age := range ages {
					time.Sleep(age)
					var requests []*http.Request
					for _, encoding := range slices.Repeat(order, 2) {
						requests = append(requests, s.get("Accept-Encoding", encoding))
					}
					for i, whole := range s.together(requests...) {
						encoding := order[i%2]
						require.Equal(t, encoding == "gzip", whole.header.Get("Content-Encoding") != "", "%s after %v", encoding, age)
						require.True(t, text == decoded(t, whole), "%s after %v", encoding, age)
						assert.Contains(t, whole.header["Vary"], "Accept-Encoding")
					}
				}
				assert.LessOrEqual(t, runs.Load(), int64(6))
				for _, age := range ages {
					time.Sleep(age)
					for _, encoding := range order {
						part := s.do(s.get("Accept-Encoding", encoding, "Range", "bytes=3-8"))
						require.Equal(t, http.StatusPartialContent, part.status)
						if whole := s.do(s.get("Accept-Encoding", encoding)); part.body == whole.body[3:9] {
							assert.Equal(t, whole.header["Content-Encoding"], part.header["Content-Encoding"])
						} else { // The compressor is outside, and has had the part.
							assert.Equal(t, "kitten", decoded(t, part))
						}
					}
				}
			})
		}
	}
}

func TestAStoredPageHasTheCORSHeadersOfItsOwnOrigin(t *testing.T) {
	allowed := []string{"http://a.test", "http://b.test"}
	cors := underEcho(echomiddleware.CORSWithConfig(echomiddleware.CORSConfig{AllowOrigins: allowed, AllowCredentials: true}))
	origins := slices.Concat(allowed, []string{"http://other.test", ""})
	for first := range origins {
		bothSides(t, fmt.Sprint(first), func(t *testing.T, serve func(middleware, http.Handler) site) {
			var runs counter
			s := serve(cors, runs.validated("public, "+brief, func(*http.Request) string { return "kittens" }))
			for _, age := range ages {
				time.Sleep(age)
				for _, origin := range slices.Concat(origins[first:], origins[:first]) {
					var want []string
					if slices.Contains(allowed, origin) {
						want = []string{origin}
					}
					replies := s.together(s.get("Origin", origin), s.get("Origin", origin, "Range", "bytes=0-2"), s.get("Origin", origin, "If-None-Match", `"1"`))
					assert.Equal(t, []string{"kittens", "kit", ""}, bodies(replies))
					for _, reply := range replies {
						assert.Equal(t, want, reply.header["Access-Control-Allow-Origin"], "%d after %v", reply.status, age)
						assert.Equal(t, want != nil, reply.header.Get("Access-Control-Allow-Credentials") != "")
					}
				}
			}
			assert.LessOrEqual(t, runs.Load(), int64(3*len(origins)))
		})
	}
}

func TestAPageThatTimesOutIsNotStoredCut(t *testing.T) {
	timeout := func(next http.Handler) http.Handler { return http.TimeoutHandler(next, 2*time.Second, "too slow") }
	bothSides(t, "TimeoutHandler", func(t *testing.T, serve func(middleware, http.Handler) site) {
		var hangs atomic.Bool
		s := serve(timeout, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Cache-Control", brief)
			fmt.Fprint(w, "for ")
			time.Sleep(time.Second)
			if hangs.Load() {
				<-r.Context().Done()
				return
			}
			fmt.Fprint(w, r.Header.Get("X-Tenant"))
		}))
		for _, age := range ages {
			time.Sleep(age)
			hangs.Store(true)
			for _, reply := range s.together(s.get("X-Tenant", "a"), s.get("X-Tenant", "a")) {
				if reply.status != http.StatusServiceUnavailable {
					assert.Equal(t, "for a", reply.body, "after %v", age)
				}
			}
			time.Sleep(3 * time.Second)
			hangs.Store(false)
			for _, tenant := range []string{"a", "b", "a"} {
				assert.Equal(t, "for "+tenant, s.do(s.get("X-Tenant", tenant)).body, "after %v", age)
			}
		}
	})
}
