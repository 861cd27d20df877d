package cachedhttp_test

import (
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/cached/cached/cachedhttp"
)

func TestAReadAfterAWriteGetsTheNewBody(t *testing.T) {
	anyCase := func(r *http.Request) (string, bool) { return strings.ToLower(r.URL.Path), true }
	for name, row := range map[string]struct {
		key                  func(*http.Request) (string, bool)
		first, method, write string
		more                 int // writes elsewhere, afterwards
		want                 string
	}{
		"PUT":                {first: "/a", method: http.MethodPut, write: "/a", want: "new"},
		"DELETE":             {first: "/a", method: http.MethodDelete, write: "/a", want: "new"},
		"unknown method":     {first: "/a", method: "PURGE", write: "/a", want: "new"},
		"with a query":       {first: "/a", method: http.MethodPost, write: "/a?token=1", want: "new"},
		"escaped":            {first: "/a", method: http.MethodPatch, write: "/%61", want: "new"},
		"under a prefix":     {first: "/a", method: http.MethodPut, write: "/admin/a", want: "new"},
		"panicking":          {first: "/a", method: http.MethodPut, write: "/a?panic", want: "new"},
		"a key of two paths": {key: anyCase, first: "/A", method: http.MethodPut, write: "/a", want: "new"},
		"among many": {
			first: "/a", method: http.MethodPut, write: "/a", more: cachedhttp.MaxPaths, want: "new",
		},
		"another path":  {first: "/a", method: http.MethodPut, write: "/b", want: "old"},
		"a safe method": {first: "/a", method: http.MethodOptions, write: "/a", want: "old"},
	} {
		t.Run(name, func(t *testing.T) {
			inCrowd(t, func(t *testing.T, c *crowd) {
				var body atomic.Value
				body.Store("old")
				merge := cachedhttp.OnDemand(cachedhttp.Options{Key: row.key})
				read := merge(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
					c.slow(saying(body.Load().(string))).ServeHTTP(w, r)
				}))
				write := merge(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
					if body.Store("new"); r.URL.Query().Has("panic") {
						panic(http.ErrAbortHandler)
					}
				}))
				if strings.HasPrefix(row.write, "/admin") {
					write = http.StripPrefix("/admin", write)
				}

				first := c.send(read, c.request(http.MethodGet, row.first))
				waiter := c.send(read, c.request(http.MethodGet, "/a"))
				func() {
					defer func() { _ = recover() }()
					write.ServeHTTP(httptest.NewRecorder(), c.request(row.method, row.write))
				}()
				elsewhere, unread := c.request(http.MethodPut, "/"), httptest.NewRecorder()
				for i := range row.more {
					elsewhere.URL.Path = strconv.Itoa(i)
					write.ServeHTTP(unread, elsewhere)
				}
				time.Sleep(time.Millisecond)
				assert.Equal(t, []string{row.want, row.want},
					c.bodies(read, c.request(http.MethodGet, "/a"), c.request(http.MethodGet, "/a")))
				assert.Equal(t, "old", first.Body.String())
				assert.Equal(t, "old", waiter.Body.String())
				assert.Equal(t, map[string]int64{"old": 1, "new": 2}[row.want], c.runs.Load())
			})
		})
	}
}
