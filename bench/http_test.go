package bench

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/gregjones/httpcache"
	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	"github.com/cached/cached/cachedhttp"
	"github.com/cached/cached/integration/servers"
)

const (
	pageCount = 1024
	pageSize  = 20_000

	// Without public, each hit also compares the request's headers with those that the page was stored for.
	public    = "public, max-age=3600"
	notPublic = "max-age=3600"
)

var page = bytes.Repeat([]byte("<p>A kitten naps</p>"), pageSize/20)

// BenchmarkHTTP has clients fetch pages over loopback.
func BenchmarkHTTP(b *testing.B) {
	b.Run("memory", func(b *testing.B) {
		contenders := []contender{
			pageHit(b, "cached", public, middleware(b, "memory://")),
			pageHit(b, "cached, not public", notPublic, middleware(b, "memory://")),
			fetcher(b, "handler", serve(b, &site{cacheControl: public})),
		}
		for _, callers := range []int{1, 64} {
			race{title: "A page from memory", callers: callers, keys: uniform, timed: true, contenders: contenders}.run(b,
				ratio{of: "cached", to: "handler", atMost: 1.2},
				ratio{of: "cached, not public", to: "handler", atMost: 1.2},
			)
		}
	})
	b.Run("redis", func(b *testing.B) {
		addr := servers.Redis(b).Addr()
		url := fmt.Sprint("redis://", addr, "?pool_size=", poolSize)
		race{title: "A page from Redis", callers: 64, keys: uniform, timed: true, contenders: []contender{
			pageHit(b, "cached", public, middleware(b, url)),
			pageHit(b, "httpcache", public, httpcacheOn(b, addr)),
		}}.run(b, ratio{of: "cached", to: "httpcache", atMost: 1})
	})
}

// site writes the same page at every path.
type site struct {
	cacheControl string
	closed       atomic.Bool // a cache holds every page, so a request that gets here has missed
}

func (s *site) ServeHTTP(w http.ResponseWriter, _ *http.Request) {
	if s.closed.Load() {
		w.WriteHeader(http.StatusGone)
		return
	}
	w.Header().Set("Cache-Control", s.cacheControl)
	w.Header().Set("Content-Type", "text/html")
	w.Header().Set("Content-Length", strconv.Itoa(pageSize))
	_, _ = w.Write(page) // The client checks the length.
}

// front starts a server with a cache before a handler, and returns its URL.
type front func(http.Handler) (url string)

func middleware(tb testing.TB, url string) front {
	c, err := cachedhttp.New("pages", cached.Options{URL: url, Timeout: timeout})
	require.NoError(tb, err)
	tb.Cleanup(func() { require.NoError(tb, c.Close()) })
	return func(next http.Handler) string { return serve(tb, c.Middleware(cachedhttp.Rules{})(next)) }
}

func serve(tb testing.TB, handler http.Handler) (url string) {
	server := httptest.NewServer(handler)
	tb.Cleanup(server.Close)
	return server.URL
}

// pageHit fills a cache with every page. From then on a miss fails the benchmark.
func pageHit(tb testing.TB, name, cacheControl string, start front) contender {
	origin := &site{cacheControl: cacheControl}
	c := fetcher(tb, name, start(origin))
	for i := range pageCount {
		require.NoError(tb, c.call(tb.Context(), i))
	}
	origin.closed.Store(true)
	return c
}

// fetcher reads whole pages, on connections that it keeps.
func fetcher(tb testing.TB, name, url string) contender {
	transport := &http.Transport{MaxIdleConnsPerHost: poolSize}
	tb.Cleanup(transport.CloseIdleConnections)
	return contender{name, func(ctx context.Context, i int) error {
		r, err := http.NewRequestWithContext(ctx, http.MethodGet, url+"/"+keys[i%pageCount], nil)
		if err != nil {
			return err
		}
		resp, err := transport.RoundTrip(r)
		if err != nil {
			return err
		}
		defer resp.Body.Close()
		if resp.StatusCode != http.StatusOK {
			return fmt.Errorf("%w: %s", errMiss, resp.Status)
		}
		size, err := io.Copy(io.Discard, resp.Body)
		return check(pageSize, int(size), err)
	}}
}

// httpcacheOn puts gregjones/httpcache, which is a transport, behind the least handler that can serve from one.
func httpcacheOn(tb testing.TB, addr string) front {
	client := redis.NewClient(&redis.Options{Addr: addr, PoolSize: poolSize})
	tb.Cleanup(func() { require.NoError(tb, client.Close()) })
	buffers := sync.Pool{New: func() any { return new([2 * pageSize]byte) }}
	return func(next http.Handler) string {
		origin := strings.TrimPrefix(serve(tb, next), "http://")
		transport := httpcache.NewTransport(pooledStore{client})
		return serve(tb, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			r.URL.Scheme, r.URL.Host = "http", origin
			resp, err := transport.RoundTrip(r)
			if err != nil {
				w.WriteHeader(http.StatusBadGateway)
				return
			}
			defer resp.Body.Close()
			maps.Copy(w.Header(), resp.Header)
			w.WriteHeader(resp.StatusCode)
			// A plain io.Copy would cost the peer an early flush or a new buffer for each page.
			buffer := buffers.Get().(*[2 * pageSize]byte)
			defer buffers.Put(buffer)
			_, _ = io.CopyBuffer(struct{ io.Writer }{w}, resp.Body, buffer[:]) // The client checks the length.
		}))
	}
}

// pooledStore stands in for httpcache's own Redis store, whose one connection cannot serve simultaneous requests.
// A command that fails ends as a miss, which fails the benchmark.
type pooledStore struct{ client *redis.Client }

func (s pooledStore) Get(key string) ([]byte, bool) {
	data, err := s.client.Get(context.Background(), key).Bytes()
	return data, err == nil
}

func (s pooledStore) Set(key string, data []byte) {
	s.client.Set(context.Background(), key, data, expire)
}
func (s pooledStore) Delete(key string) { s.client.Del(context.Background(), key) }
