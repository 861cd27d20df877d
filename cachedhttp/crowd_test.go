package cachedhttp_test

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

// crowd sends requests straight to handlers, in a synctest bubble.
type crowd struct {
	t    *testing.T
	runs atomic.Int64
	wg   sync.WaitGroup
}

func inCrowd(t *testing.T, test func(t *testing.T, c *crowd)) {
	synctest.Test(t, func(t *testing.T) {
		c := &crowd{t: t}
		defer c.wg.Wait()
		test(t, c)
	})
}

// slow returns a handler that counts its runs, and takes a second before it serves.
func (c *crowd) slow(serve http.HandlerFunc) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		c.runs.Add(1)
		time.Sleep(time.Second)
		serve(w, r)
	})
}

func (c *crowd) request(method, target string, header ...string) *http.Request {
	r := httptest.NewRequestWithContext(c.t.Context(), method, target, nil)
	for i := 0; i < len(header); i += 2 {
		r.Header.Add(header[i], header[i+1])
	}
	return r
}

func (c *crowd) get(header ...string) *http.Request { return c.request(http.MethodGet, "/", header...) }

// send returns once the request runs or waits.
func (c *crowd) send(h http.Handler, r *http.Request) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	c.wg.Go(func() { h.ServeHTTP(w, r) })
	synctest.Wait()
	return w
}

// bodies sends the requests at one instant, in order.
func (c *crowd) bodies(h http.Handler, requests ...*http.Request) (bodies []string) {
	var writers []*httptest.ResponseRecorder
	for _, r := range requests {
		writers = append(writers, c.send(h, r))
	}
	c.wg.Wait()
	for _, w := range writers {
		bodies = append(bodies, w.Body.String())
	}
	return bodies
}

// showing answers with a request header.
func showing(name string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) { say(w, strings.Join(r.Header.Values(name), "|")) }
}

func saying(text string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) { say(w, text) }
}
