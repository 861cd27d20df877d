package cachedhttp_test

import (
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/cached/cached/cachedhttp"
)

// anew wraps a new closure for each request, as a router that nobody recognises might.
func anew(merge func(http.Handler) http.Handler, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		merge(http.HandlerFunc(next.ServeHTTP)).ServeHTTP(w, r)
	})
}

func TestOneRouterMergesHoweverOftenItWraps(t *testing.T) {
	inCrowd(t, func(t *testing.T, c *crowd) {
		merge := cachedhttp.OnDemand(cachedhttp.Options{OneRouter: true})
		h, start := anew(merge, merge(anew(merge, c.slow(saying("a"))))), time.Now()
		assert.Equal(t, []string{"a", "a", "a"}, c.bodies(h, c.get(), c.get(), c.get()))
		assert.EqualValues(t, 1, c.runs.Load())
		assert.Equal(t, time.Second, time.Since(start))
	})
}

func TestOneRouterLetsNoRequestPastACheckBetweenTwoLayers(t *testing.T) {
	inCrowd(t, func(t *testing.T, c *crowd) {
		merge := cachedhttp.OnDemand(cachedhttp.Options{OneRouter: true})
		page := merge(c.slow(saying("secret")))
		h := merge(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Header.Get("Authorization") == "" {
				say(w, "denied")
				return
			}
			r.Header.Del("Authorization")
			page.ServeHTTP(w, r)
		}))
		assert.Equal(t, []string{"secret", "denied"}, c.bodies(h, c.get("Authorization", "tom"), c.get()))
	})
}

func TestOneRouterMergesInsideAnotherRouter(t *testing.T) {
	inCrowd(t, func(t *testing.T, c *crowd) {
		alone := func(*http.Request) (string, bool) { return "", false }
		outer := cachedhttp.OnDemand(cachedhttp.Options{OneRouter: true, Key: alone})
		inner := cachedhttp.OnDemand(cachedhttp.Options{OneRouter: true})
		assert.Equal(t, []string{"a", "a"}, c.bodies(anew(outer, anew(inner, c.slow(saying("a")))), c.get(), c.get()))
		assert.EqualValues(t, 1, c.runs.Load())
	})
}

func TestOneRouterKeepsHostsAndPathsApartWhateverTheKey(t *testing.T) {
	inCrowd(t, func(t *testing.T, c *crowd) {
		same := func(*http.Request) (string, bool) { return "", true }
		merge := cachedhttp.OnDemand(cachedhttp.Options{OneRouter: true, Key: same})
		h := anew(merge, c.slow(func(w http.ResponseWriter, r *http.Request) { say(w, r.Host+r.URL.Path) }))
		var requests []*http.Request
		for _, url := range []string{"http://a/1", "http://a/2", "http://b/1", "http://a/1?q"} {
			requests = append(requests, c.request(http.MethodGet, url))
		}
		assert.Equal(t, []string{"a/1", "a/2", "b/1", "a/1"}, c.bodies(h, requests...))
		assert.EqualValues(t, 3, c.runs.Load())
	})
}
