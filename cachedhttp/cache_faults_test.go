package cachedhttp_test

import (
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	"github.com/cached/cached/cachedhttp"
	"github.com/cached/cached/internal/cachetest"
)

// digits writes the first n digits, one at a time.
func digits(n int, header string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		addFields(w.Header(), header)
		for i := range n {
			say(w, i)
		}
	}
}

func TestOnlyABodyWithinMaxBodyIsStored(t *testing.T) {
	for name, c := range map[string]struct {
		handler http.HandlerFunc
		want    string
		calls   int
	}{
		"at the limit":      {digits(5, forMinute), "200 01234", 1},
		"over it":           {digits(6, forMinute), "200 012345", 3},
		"declared over it":  {digits(6, forMinute+" | Content-Length: 6"), "200 012345", 3},
		"short of its size": {digits(3, forMinute+" | Content-Length: 5"), "error", 3},
		"cut": {func(w http.ResponseWriter, r *http.Request) {
			digits(3, forMinute)(w, r)
			panic(http.ErrAbortHandler)
		}, "error", 3},
	} {
		t.Run(name, func(t *testing.T) {
			onRigs(t, func(g *rig) {
				g.open(cachedhttp.Rules{MaxBody: 5})
				g.handle(c.handler)
				release := g.hold()
				first, second := g.start(""), g.start("")
				release()
				assert.Equal(g, []string{c.want, c.want}, []string{first.text(), second.text()})
				g.gets("", c.want)
				assert.Equal(g, c.calls, g.calls())
			})
		})
	}
}

func TestARangeOfABodyOverMaxBodyIsAnswered(t *testing.T) {
	onRigs(t, func(g *rig) {
		g.open(cachedhttp.Rules{MaxBody: 5})
		g.handle(func(w http.ResponseWriter, r *http.Request) {
			addFields(w.Header(), forMinute)
			http.ServeContent(w, r, "a.txt", time.Time{}, strings.NewReader("0123456789"))
		})
		for range 2 {
			got := g.start("Range: bytes=4-7")
			assert.Equal(g, "206 4567", got.text())
			hasFields(g, got.header, "Content-Range: bytes 4-7/10")
		}
		g.gets("", "200 0123456789")
	})
}

func TestALongBodyIsNotReadFarAheadOfItsClient(t *testing.T) {
	onRigs(t, func(g *rig) {
		const chunk, size = 16 << 10, 4 << 20
		g.open(cachedhttp.Rules{MaxBody: 4 * chunk})
		var written atomic.Int64
		g.handle(func(w http.ResponseWriter, _ *http.Request) {
			addFields(w.Header(), forMinute)
			for block := make([]byte, chunk); written.Load() < size; written.Add(chunk) {
				_, _ = w.Write(block)
			}
		})
		resp, err := g.front.RoundTrip(g.request(g.Context(), "", ""))
		require.NoError(g, err)
		defer resp.Body.Close()
		time.Sleep(10 * sec)
		assert.Less(g, written.Load(), int64(8*chunk))
		n, err := io.Copy(io.Discard, resp.Body)
		require.NoError(g, err)
		assert.EqualValues(g, size, n)
	})
}

func TestASlowBodyOutlastsLoadTimeout(t *testing.T) {
	onRigs(t, func(g *rig) {
		g.opts.LoadTimeout = 4 * sec
		g.open(cachedhttp.Rules{})
		g.handle(func(w http.ResponseWriter, r *http.Request) {
			addFields(w.Header(), forMinute+" | Content-Length: 8")
			for i := 0; i < 8 && r.Context().Err() == nil; i++ {
				say(w, i)
				time.Sleep(sec)
			}
		})
		g.gets("", "200 01234567")
	})
}

func TestAStreamReachesEachClientAsItIsWritten(t *testing.T) {
	for _, kind := range []string{"text/event-stream", "text/plain"} {
		onRigs(t, func(g *rig) {
			end := make(chan struct{})
			g.handle(func(w http.ResponseWriter, _ *http.Request) {
				addFields(w.Header(), forMinute+" | Content-Type: "+kind)
				for {
					say(w, "tick")
					assert.NoError(g, http.NewResponseController(w).Flush())
					select {
					case <-end:
						return
					case <-time.After(100 * time.Millisecond):
					}
				}
			})
			ticks := make(chan string, 2)
			for range 2 {
				go func() {
					resp, err := g.front.RoundTrip(g.request(g.Context(), "", ""))
					if !assert.NoError(g, err) {
						return
					}
					defer resp.Body.Close()
					first, _ := io.ReadAll(io.LimitReader(resp.Body, 4))
					ticks <- string(first)
					_, err = io.Copy(io.Discard, resp.Body)
					assert.NoError(g, err)
				}()
			}
			time.Sleep(5 * sec)
			assert.Len(g, ticks, 2)
			close(end)
			assert.Equal(g, "tick", cachetest.Receive(g, ticks))
			time.Sleep(sec)
			g.play(step{want: "fwd 200 v3"})
		})
	}
}

func TestAFailingBackendIsAMiss(t *testing.T) {
	onSpies(t, func(g *rig) {
		ops := []cachetest.Op{cachetest.OpGet, cachetest.OpSet, cachetest.OpSwap, cachetest.OpDelete}
		g.gets("", "200 v1")
		g.spy.Fail(cachetest.ErrBackend, ops...)
		g.play(step{want: "fwd 200 v2"}, step{ask: "POST", want: "fwd 200 v3"})
		require.Error(g, g.cache.Purge(g.Context(), "http://shop.test/other"))
		g.spy.Fail(nil, ops...)
		time.Sleep(30 * sec)
		g.open(cachedhttp.Rules{}) // It knows of the POST only if that removal has been repeated.
		g.play(step{want: "fwd 200 v4"}, step{want: "hit 200 v4"})
	})
}

func TestModesAndBypassAskTheOrigin(t *testing.T) {
	for _, mode := range []cached.Mode{cached.ModeOff, cached.ModeShadow} {
		onRigs(t, func(g *rig) {
			g.gets("", "200 v1")
			require.NoError(g, g.cache.SetMode(mode))
			g.play(step{want: "fwd 200 v2"}, step{want: "fwd 200 v3"}, step{ask: "POST", want: "fwd 200 v4"})
			require.NoError(g, g.cache.SetMode(cached.ModeOn))
			g.play(step{want: "fwd 200 v5"}, step{want: "hit 200 v5"})
		})
	}
	onRigs(t, func(g *rig) {
		g.gets("", "200 v1")
		assert.Equal(g, "200 v2", g.send(g.request(cached.Bypass(g.Context()), "", "")).text())
		assert.EqualValues(g, 1, g.cache.Stats().Bypasses)
	})
}

func TestAClosedCachePassesRequestsOn(t *testing.T) {
	onRigs(t, func(g *rig) {
		g.gets("", "200 v1")
		require.NoError(g, g.cache.Close())
		g.play(step{want: "fwd 200 v2"}, step{ask: "POST", want: "fwd 200 v3"})
		assert.ErrorIs(g, g.cache.Purge(g.Context(), pageURL), cached.ErrClosed)
	})
}

func TestAClientCannotChangeAStoredResponse(t *testing.T) {
	onRigs(t, func(g *rig) {
		g.answers(http.StatusOK, forMinute+" | X-A: 1")
		for range 3 {
			got := g.start("")
			require.Equal(g, "200 v1", got.text())
			require.Equal(g, []string{"1"}, got.header["X-A"])
			got.header["X-A"][0] = "2"
		}
	}, asTransport)
}

func TestBadRulesOptionsAndURLsAreRefused(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newRig(t, asTransport, "memory").cache
		for name, rules := range map[string]cachedhttp.Rules{
			"FreshFor":      {FreshFor: -1},
			"MaxBody":       {MaxBody: -1},
			"IgnoreHeaders": {IgnoreHeaders: []string{"A, B"}},
			"IgnoreCookies": {IgnoreCookies: []string{""}},
			"IgnoreParams":  {IgnoreParams: []string{"*utm"}},
		} {
			assert.Panics(t, func() { c.Middleware(rules) }, name)
			assert.Panics(t, func() { c.Transport(overPipe(saying("")), rules) }, name)
		}
		assert.Panics(t, func() { c.Middleware(cachedhttp.Rules{Private: true}) })
		for _, url := range []string{"", "/page", "shop.test/page", "http://ann:secret@shop.test/%"} {
			err := c.Purge(t.Context(), url)
			require.Error(t, err, url)
			assert.NotContains(t, err.Error(), "secret")
		}
		for name, opts := range map[string]cached.Options{
			"": {}, "a:b": {}, "a": {Expire: -1}, "b": {StaleIfError: -1},
		} {
			_, err := cachedhttp.New(name, opts)
			assert.Error(t, err, name)
		}
	})
}
