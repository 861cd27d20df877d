package cachedhttp_test

import (
	"context"
	"net"
	"net/http"
	"net/http/httptest"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/cached/cached/cachedhttp"
)

// chunks flushes "one", and "two" after a pause.
func chunks(contentType string, pause time.Duration) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", contentType)
		for _, chunk := range []string{"one", "two"} {
			if _, err := w.Write([]byte(chunk)); err != nil || http.NewResponseController(w).Flush() != nil {
				return
			}
			if chunk == "one" {
				time.Sleep(pause)
			}
		}
	}
}

// client is a writer whose flushes the test decides.
type client struct {
	*httptest.ResponseRecorder
	flush func() error
}

func (c client) FlushError() error { return c.flush() }

func TestFlushesReachTheFirstClientAtOnceAndAStreamSoonReachesTheRest(t *testing.T) {
	for name, row := range map[string]struct {
		serve http.HandlerFunc
		late  time.Duration // the waiter's first flush, after the first client's
		runs  int64
	}{
		"page":         {chunks("text/html", cachedhttp.Patience/2), cachedhttp.Patience / 2, 1},
		"stream":       {chunks("text/plain", time.Hour), cachedhttp.Patience + time.Second, 2},
		"event stream": {chunks("text/event-stream", time.Millisecond), time.Second, 2},
	} {
		t.Run(name, func(t *testing.T) {
			inCrowd(t, func(t *testing.T, c *crowd) {
				h, start := cachedhttp.OnDemand(cachedhttp.Options{})(c.slow(row.serve)), time.Now()
				for _, want := range []time.Duration{time.Second, time.Second + row.late} {
					c.wg.Go(func() {
						var flushes []time.Duration
						w := client{httptest.NewRecorder(), func() error {
							flushes = append(flushes, time.Since(start))
							return nil
						}}
						h.ServeHTTP(w, c.get())
						assert.Equal(t, "onetwo", w.Body.String())
						assert.Equal(t, want, flushes[0])
					})
					synctest.Wait()
				}
				c.wg.Wait()
				assert.Equal(t, row.runs, c.runs.Load())
			})
		})
	}
}

func TestEachSubscriberGetsTheFirstEventOfAStreamThatStartsWithIt(t *testing.T) {
	inCrowd(t, func(t *testing.T, c *crowd) {
		events := make(chan string)
		h := cachedhttp.OnDemand(cachedhttp.Options{})(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", "text/event-stream")
			c.runs.Add(1)
			say(w, <-events)
			w.(http.Flusher).Flush()
		}))
		for range 3 {
			c.send(h, c.get("Accept", "text/event-stream"))
		}
		assert.EqualValues(t, 3, c.runs.Load(), "subscribers before the first event")
		close(events)
	})
}

func TestAFlushToALostOrStuckFirstClientHarmsNobody(t *testing.T) {
	for name, row := range map[string]struct {
		stuck time.Duration
		runs  int64
	}{"lost": {0, 1}, "stuck": {time.Hour, 2}} {
		t.Run(name, func(t *testing.T) {
			inCrowd(t, func(t *testing.T, c *crowd) {
				h := cachedhttp.OnDemand(cachedhttp.Options{})(c.slow(chunks("text/html", time.Millisecond)))
				start := time.Now()
				ctx, leave := context.WithCancel(t.Context())
				defer leave()
				first := client{httptest.NewRecorder(), func() error {
					leave()
					time.Sleep(row.stuck)
					return net.ErrClosed
				}}
				c.wg.Go(func() { h.ServeHTTP(first, c.get().WithContext(ctx)) })
				synctest.Wait()

				assert.Equal(t, "onetwo", assert.HTTPBody(func(w http.ResponseWriter, _ *http.Request) {
					h.ServeHTTP(w, c.get())
				}, http.MethodGet, "/", nil))
				assert.Less(t, time.Since(start), 3*time.Second)
				assert.Equal(t, row.runs, c.runs.Load())
			})
		})
	}
}
