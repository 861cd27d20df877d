package routers_test

import (
	"bufio"
	"crypto/rand"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httputil"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/alexedwards/scs/v2"
	"github.com/alexedwards/scs/v2/memstore"
	"github.com/klauspost/compress/gzhttp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached/cachedhttp"
)

func compress(next http.Handler) http.Handler { return gzhttp.GzipHandler(next) }

func chain(h http.Handler, outermostFirst ...middleware) http.Handler {
	for _, m := range slices.Backward(outermostFirst) {
		h = m(h)
	}
	return h
}

func TestNewVisitorsGetTheirOwnTokenAndSession(t *testing.T) {
	// It is not from scs.New, whose store sweeps in a goroutine that may outlive the test.
	sessions := &scs.SessionManager{Store: memstore.NewWithCleanupInterval(0), Codec: scs.GobCodec{}, Lifetime: time.Hour, Cookie: scs.SessionCookie{Name: "session"}}
	merge := cachedhttp.OnDemand(cachedhttp.Options{})
	for name, stack := range map[string][]middleware{
		"scs, gzhttp, merge": {sessions.LoadAndSave, compress, merge},
		"gzhttp, scs, merge": {compress, sessions.LoadAndSave, merge},
		"scs, merge, gzhttp": {sessions.LoadAndSave, merge, compress},
		"merge, scs, gzhttp": {merge, sessions.LoadAndSave, compress},
	} {
		run(t, name, func(t *testing.T) {
			s := serve(t, chain(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				time.Sleep(time.Second)
				if !sessions.Exists(r.Context(), "csrf") {
					sessions.Put(r.Context(), "csrf", rand.Text())
				}
				fmt.Fprint(w, sessions.GetString(r.Context(), "csrf"))
			}), stack...))
			replies := s.together(s.get(), s.get())
			assert.NotEqual(t, replies[0].body, replies[1].body)
			for _, reply := range replies {
				cookie, err := http.ParseSetCookie(reply.header.Get("Set-Cookie"))
				require.NoError(t, err)
				assert.Equal(t, reply.body, s.do(s.get("Cookie", cookie.Name+"="+cookie.Value)).body)
			}
		})
	}
	run(t, "a public page is merged", func(t *testing.T) {
		var runs counter
		s := serve(t, chain(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Cache-Control", "public")
			runs.page("kittens").ServeHTTP(w, r)
		}), sessions.LoadAndSave, compress, merge))
		assert.Equal(t, slices.Repeat([]string{"kittens"}, 6), bodies(s.six()))
		assert.EqualValues(t, 1, runs.Load())
	})
}

func proxyTo(origin site) http.Handler {
	proxy := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: "origin.test"})
	proxy.Transport, proxy.ErrorLog = origin.transport, log.New(io.Discard, "", 0)
	return proxy
}

func TestAPageHasTheNonceOfItsOwnPolicy(t *testing.T) {
	for _, name := range []string{"Content-Security-Policy", "Content-Security-Policy-Report-Only"} {
		run(t, name, func(t *testing.T) {
			var runs counter
			page := cachedhttp.OnDemand(cachedhttp.Options{})(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				runs.page(w.Header().Get(name)).ServeHTTP(w, r)
			}))
			s := serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				w.Header().Set(name, "script-src 'nonce-"+r.Header.Get("X-Request-Id")+"'")
				page.ServeHTTP(w, r)
			}))
			for _, reply := range s.together(s.get("X-Request-Id", "a"), s.get("X-Request-Id", "b"), s.get()) {
				assert.Equal(t, reply.header.Get(name), reply.body)
			}
			runs.Store(0)
			s.six()
			assert.EqualValues(t, 1, runs.Load(), "one policy for all")
		})
	}
}

func TestAChunkedPageThroughAProxyCostsOneRun(t *testing.T) {
	chunk, merge := strings.Repeat("kitten", 512), cachedhttp.OnDemand(cachedhttp.Options{})
	for name, stack := range map[string][]middleware{"alone": {merge}, "gzhttp outside": {compress, merge}, "gzhttp inside": {merge, compress}} {
		run(t, name, func(t *testing.T) {
			var runs counter
			origin := serve(t, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
				runs.work()
				w.Header().Set("Content-Type", "text/html")
				for range 2 {
					fmt.Fprint(w, chunk)
					w.(http.Flusher).Flush()
					time.Sleep(20 * time.Millisecond)
				}
			}))
			s := serve(t, chain(proxyTo(origin), stack...))
			assert.Equal(t, slices.Repeat([]string{chunk + chunk}, 6), bodies(s.six()))
			assert.EqualValues(t, 1, runs.Load())
		})
	}
}

func TestAFlushedPageIsReplayedWithItsHeadersAndTrailers(t *testing.T) {
	for name, outer := range map[string]middleware{"alone": passing, "gzhttp outside": compress} {
		run(t, name, func(t *testing.T) {
			var runs counter
			page := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
				runs.work()
				w.Header().Set("Trailer", "Declared")
				w.(http.Flusher).Flush()
				fmt.Fprint(w, strings.Repeat("<p>kitten", 1000))
				w.(http.Flusher).Flush()
				w.Header().Set("Declared", "1")
				w.Header().Set(http.TrailerPrefix+"Undeclared", "2")
			})
			ask := func(h http.Handler) []reply {
				replies := serve(t, outer(h)).six()
				for _, reply := range replies {
					reply.header.Del("Date")
				}
				return replies
			}
			want := ask(page)
			require.Equal(t, http.Header{"Declared": {"1"}, "Undeclared": {"2"}}, want[0].trailer)
			runs.Store(0)
			assert.Equal(t, want, ask(cachedhttp.OnDemand(cachedhttp.Options{})(page)))
			assert.EqualValues(t, 1, runs.Load())
		})
	}
}

func TestStreamsThroughAProxyReachEachClientWhileTheyLast(t *testing.T) {
	for contentType, limit := range map[string]time.Duration{"text/event-stream": 0, "application/x-ndjson": 0, "text/plain": 250 * time.Millisecond} {
		run(t, contentType, func(t *testing.T) {
			origin := serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				w.Header().Set("Content-Type", contentType)
				fmt.Fprintln(w, r.Header.Get("X-Request-Id"))
				w.(http.Flusher).Flush()
				<-r.Context().Done()
			}))
			s, start := serve(t, cachedhttp.OnDemand(cachedhttp.Options{})(proxyTo(origin))), time.Now()
			var wg sync.WaitGroup
			for i := range 6 {
				wg.Go(func() {
					resp, err := s.transport.RoundTrip(s.get("X-Request-Id", fmt.Sprint(i)))
					if !assert.NoError(t, err) {
						return
					}
					defer resp.Body.Close()
					line, err := bufio.NewReader(resp.Body).ReadString('\n')
					assert.NoError(t, err)
					assert.Equal(t, fmt.Sprintln(i), line)
					assert.LessOrEqual(t, time.Since(start), limit)
					time.Sleep(time.Minute)
				})
			}
			wg.Wait()
		})
	}
}
