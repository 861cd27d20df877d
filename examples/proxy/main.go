// Proxy is a caching reverse proxy: httputil.ReverseProxy on the Transport of a cachedhttp.Cache.
// Without -origin it starts a slow one of its own, whose pages are fresh for ten seconds.
//
//	go run ./examples/proxy [-origin URL] [-cache URL] [-ignore-headers NAME,NAME]
//	curl -i http://127.0.0.1:8080/hello
package main

import (
	"errors"
	"flag"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"github.com/cached/cached"
	"github.com/cached/cached/cachedhttp"
	_ "github.com/cached/cached/memcached"
	_ "github.com/cached/cached/redis"
)

func main() {
	addr := flag.String("addr", "127.0.0.1:8080", "where to listen")
	origin := flag.String("origin", "", "the `URL` of the server to cache (default: a built-in one)")
	backend := flag.String("cache", "memory://", "the `URL` of the backend, such as redis://127.0.0.1:6379")
	ignore := flag.String("ignore-headers", "",
		"request headers that no response depends on, with commas between the `names`")
	flag.Parse()

	if *origin == "" {
		*origin = httptest.NewServer(newOrigin()).URL
	}
	cache, err := cachedhttp.New("proxy", cached.Options{URL: *backend})
	if err != nil {
		log.Fatal(err)
	}
	proxy, err := newProxy(cache, *origin, *ignore)
	if err != nil {
		log.Fatal(err)
	}
	server := &http.Server{Addr: *addr, Handler: proxy, ReadHeaderTimeout: 5 * time.Second}
	log.Println("listening on", *addr)
	log.Fatal(server.ListenAndServe())
}

func newProxy(cache *cachedhttp.Cache, origin, ignoreHeaders string) (http.Handler, error) {
	target, err := url.Parse(origin)
	if err != nil || target.Host == "" {
		return nil, errors.New("-origin: want a URL with a scheme and a host, as in http://127.0.0.1:3000")
	}
	rules := cachedhttp.Rules{IgnoreHeaders: strings.Fields(strings.ReplaceAll(ignoreHeaders, ",", " "))}
	return &httputil.ReverseProxy{
		Rewrite: func(r *httputil.ProxyRequest) {
			r.SetURL(target)
			r.SetXForwarded()
		},
		Transport: cache.Transport(http.DefaultTransport, rules),
	}, nil
}

// newOrigin numbers its responses, which shows when one is reused.
func newOrigin() http.Handler {
	var runs atomic.Int64
	return http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		time.Sleep(200 * time.Millisecond)
		w.Header().Set("Cache-Control", "max-age=10, stale-while-revalidate=60")
		_, _ = fmt.Fprintln(w, "run", runs.Add(1))
	})
}
