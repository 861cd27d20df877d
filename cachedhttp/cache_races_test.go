package cachedhttp_test

import (
	"context"
	"net/http"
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

func TestSimultaneousMissesAreMerged(t *testing.T) {
	onRigs(t, func(g *rig) {
		g.answers(http.StatusOK, forMinute+` | Etag: "a"`)
		release := g.hold()
		first, whole, part, none := g.start(""), g.start(""), g.start("Range: bytes=1-"), g.start(`If-None-Match: "a"`)
		release()
		assert.Equal(g, []string{"200 v1", "200 v1", "206 1", "304"},
			[]string{first.text(), whole.text(), part.text(), none.text()})
		hasFields(g, whole.header, "Cache-Status: pages; fwd=uri-miss; collapsed")
		assert.Equal(g, 1, g.calls())
	})
}

func TestAnErrorIsSharedWithThoseWhoWaitAndNotStored(t *testing.T) {
	onRigs(t, func(g *rig) {
		g.answers(http.StatusBadGateway, "")
		release := g.hold()
		first, second := g.start(""), g.start("")
		release()
		assert.Equal(g, []string{"502 v1", "502 v1"}, []string{first.text(), second.text()})
		g.gets("", "502 v2")
	})
}

func TestALeaseMergesMissesAcrossInstances(t *testing.T) {
	onStores(t, []string{"lease"}, func(g *rig) {
		release := g.hold()
		first := g.start("")
		g.open(cachedhttp.Rules{})
		second := g.start("")
		release()
		assert.Equal(g, []string{"200 v1", "200 v1"}, []string{first.text(), second.text()})
	}, nil)
}

func TestAFirstClientThatLeavesHarmsNobody(t *testing.T) {
	onRigs(t, func(g *rig) {
		release := g.hold()
		ctx, leave := context.WithCancel(g.Context())
		first, second := g.send(g.request(ctx, "", "")), g.start("")
		leave()
		require.True(g, second.pending())
		release()
		assert.Equal(g, "200 v1", second.text())
		<-first.done
		g.gets("", "200 v1")
	})
}

func TestAHandlerThatAbortsHarmsNoOtherRequest(t *testing.T) {
	onRigs(t, func(g *rig) {
		g.handle(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })
		release := g.hold()
		first, second := g.start(""), g.start("")
		g.answers(http.StatusOK, forMinute)
		release()
		assert.Equal(g, []string{"error", "200 v2"}, []string{first.text(), second.text()})
	}, asMiddleware)
}

func TestWaitersGet503PastHoldAnd504PastLoadTimeout(t *testing.T) {
	onRigs(t, func(g *rig) {
		g.opts.Hold.Max = 1
		g.opts.LoadTimeout = 3 * sec
		g.open(cachedhttp.Rules{})
		gate := make(chan struct{})
		g.handle(func(w http.ResponseWriter, _ *http.Request) {
			<-gate
			say(w, "late")
		})
		first, second, third := g.start(""), g.start(""), g.start("")
		assert.Regexp(g, "^503", third.text())
		assert.Regexp(g, "^504", second.text())
		close(gate)
		assert.Equal(g, "200 late", first.text())
	}, asMiddleware)
}

func TestARequestWithCredentialsIsPassedOnPastHoldAndLoadTimeout(t *testing.T) {
	onRigs(t, func(g *rig) {
		g.opts.Hold.Max = 1
		g.opts.LoadTimeout = 3 * sec
		g.open(cachedhttp.Rules{})
		g.hold()
		ctx, leave := context.WithCancel(g.Context())
		defer leave()
		g.send(g.request(ctx, "", "Cookie: ann"))
		g.handle(echoing("Cookie", forMinute))
		bob, eve := g.start("Cookie: bob"), g.start("Cookie: eve")
		assert.Equal(g, []string{"200 bob", "200 eve"}, []string{bob.text(), eve.text()})
	}, asMiddleware)
}

func TestTheHandlerOfARequestWithCredentialsEndsWithItsClient(t *testing.T) {
	onRigs(t, func(g *rig) {
		g.hold()
		ctx, leave := context.WithCancel(g.Context())
		ann := g.send(g.request(ctx, "", "Cookie: ann"))
		g.answers(http.StatusOK, forMinute)
		bob := g.start("Cookie: bob")
		leave()
		assert.False(g, ann.pending())
		assert.Equal(g, "200 v2", bob.text())
	}, asMiddleware)
}

func TestAStaleResponseStandsInForAHungOrigin(t *testing.T) {
	onRigs(t, func(g *rig) {
		g.opts.LoadTimeout = 3 * sec
		g.open(cachedhttp.Rules{})
		g.play(step{says: forMinute + ", stale-if-error=600", want: "fwd 200 v1"})
		time.Sleep(70 * sec)
		g.handle(func(_ http.ResponseWriter, r *http.Request) {
			<-r.Context().Done()
			if g.frontend == asTransport { // A real connection gives no response once it is cancelled.
				panic(http.ErrAbortHandler)
			}
		})
		start := time.Now()
		first, second := g.start(""), g.start("")
		assert.Equal(g, []string{"200 v1", "200 v1"}, []string{first.text(), second.text()})
		assert.Less(g, time.Since(start), 4*sec)
	})
}

func TestThoseWhoWaitForANoCacheResponseShareASecondFill(t *testing.T) {
	onRigs(t, func(g *rig) {
		g.handle(func(w http.ResponseWriter, r *http.Request) {
			time.Sleep(sec)
			numbered(http.StatusOK, `Cache-Control: no-cache | Etag: "a"`)(w, r)
		})
		first := g.start("")
		time.Sleep(sec / 2)
		a, b := g.start(""), g.start("")
		assert.Equal(g, []string{"200 v1", "200 v2", "200 v2"}, []string{first.text(), a.text(), b.text()})
	})
}

func TestRequestsForWhatCannotBeStoredStopWaitingForEachOther(t *testing.T) {
	onRigs(t, func(g *rig) {
		g.play(neverReused("Cache-Control: no-store")...)
		release := g.hold()
		a, b := g.start(""), g.start("")
		assert.Equal(g, 6, g.calls())
		release()
		assert.Equal(g, []string{"200 v5", "200 v6"}, []string{a.text(), b.text()})
		g.play(step{want: "fwd 200 v7"}, step{want: "fwd 200 v8"}, step{want: "hit 200 v8"})
	})
}

func TestAtMostOneRequestWaitsForARefresh(t *testing.T) {
	for name, makeStale := range map[string]func(*rig){
		"by age":  func(*rig) { time.Sleep(70 * sec) },
		"by mark": func(g *rig) { require.NoError(g, g.cache.MarkTagsStale(g.Context(), "news")) },
	} {
		t.Run(name, func(t *testing.T) {
			onRigs(t, func(g *rig) {
				g.answers(http.StatusOK, forMinute+`, stale-while-revalidate=30 | Cache-Groups: "news"`)
				g.gets("", "200 v1")
				makeStale(g)
				release := g.hold()
				first := g.start("")
				assert.Equal(g, g.frontend == asMiddleware, first.pending())
				for range 3 {
					other := g.start("")
					require.False(g, other.pending())
					assert.Equal(g, "200 v1", other.text())
				}
				release()
				want := map[string]string{asMiddleware: "200 v2", asTransport: "200 v1"}
				assert.Equal(g, want[g.frontend], first.text())
				g.gets("", "200 v2")
				assert.Equal(g, 2, g.calls())
				time.Sleep(90 * sec)
				g.gets("", "200 v3")
			})
		})
	}
}

func TestAHandlerNeverRunsAfterItsRequestHasEnded(t *testing.T) {
	type ended struct{}
	for _, leaveAfter := range []time.Duration{0, 5, 15, 25, 35, 500, 5000} {
		for _, age := range []time.Duration{70 * sec, time.Hour} {
			onSpies(t, func(g *rig) {
				inner := g.cache.Middleware(cachedhttp.Rules{})(g)
				g.front = overPipe(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
					over := new(atomic.Bool)
					defer over.Store(true)
					inner.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), ended{}, over)))
				}))
				g.handle(func(w http.ResponseWriter, r *http.Request) {
					time.Sleep(sec)
					assert.False(g, r.Context().Value(ended{}).(*atomic.Bool).Load())
					addFields(w.Header(), forMinute+", stale-while-revalidate=30")
					say(w, "page")
				})
				g.gets("", "200 page")
				time.Sleep(age)
				g.spy.Delay(10 * time.Millisecond)
				ctx, cancel := context.WithTimeout(g.Context(), leaveAfter*time.Millisecond)
				defer cancel()
				g.send(g.request(ctx, "", ""))
				g.gets("", "200 page")
				time.Sleep(10 * sec)
			}, asMiddleware)
		}
	}
}

func TestAnUnsafeRequestRemovesWhatItHasChanged(t *testing.T) {
	after := func(write step, want string) []step {
		return []step{{says: forMinute + ` | Cache-Groups: "news", "sport"`, want: "fwd 200 v1"}, write, {want: want}}
	}
	const kept, removed = "hit 200 v1", "fwd 200 v3"
	elsewhere := func(url, header, want string) []step {
		return after(step{ask: "POST " + url, says: header, want: "fwd 200 v2"}, want)
	}
	scripts{
		"POST":                 after(step{ask: "POST", want: "fwd 200 v2"}, removed),
		"PUT with a redirect":  after(step{ask: "PUT", status: 303, want: "fwd 303 v2"}, removed),
		"DELETE":               after(step{ask: "DELETE", status: 204, want: "fwd 204"}, removed),
		"an unknown method":    after(step{ask: "MOVE", want: "fwd 200 v2"}, removed),
		"a refusal":            after(step{ask: "POST", status: 403, want: "fwd 403 v2"}, kept),
		"OPTIONS":              after(step{ask: "OPTIONS", want: "fwd 200 v2"}, kept),
		"an ignored parameter": elsewhere("/page?utm_source=a", "", removed),
		"another URL":          elsewhere("/page?q", "", kept),
		"Location":             elsewhere("/form", "Location: /page", removed),
		"Content-Location":     elsewhere("/form", "Content-Location: "+pageURL, removed),
		"another host's URL":   elsewhere("http://other.test/", "Location: "+pageURL, kept),
		"its group":            elsewhere("/form", `Cache-Group-Invalidation: "x", "sport"`, removed),
		"another group":        elsewhere("/form", `Cache-Group-Invalidation: "News"`, kept),
		"another host's group": elsewhere("http://other.test/", `Cache-Group-Invalidation: "news"`, kept),
		"a group after a GET": after(
			step{ask: "GET /b", says: `Cache-Group-Invalidation: "news"`, want: "fwd 200 v2"}, kept),
	}.run(t, cachedhttp.Rules{IgnoreParams: []string{"utm_*"}})
}

// removals are the ways to remove the page.
var removals = map[string]func(*rig){
	"Purge": func(g *rig) { require.NoError(g, g.cache.Purge(g.Context(), "https://SHOP.test:443/page")) },
	"a tag": func(g *rig) { require.NoError(g, g.cache.InvalidateTags(g.Context(), "news")) },
	"POST":  func(g *rig) { require.Equal(g, "200", g.send(g.request(g.Context(), "POST", "")).text()) },
}

const inNews = forAnyone + ` | Vary: X-A | Cache-Groups: "news"`

func TestARemovalReachesEveryVariantInEveryInstance(t *testing.T) {
	for name, remove := range removals {
		t.Run(name, func(t *testing.T) {
			onSpies(t, func(g *rig) {
				g.play(step{says: inNews, want: "fwd 200 v1"}, step{with: "X-A: 1", want: "fwd 200 v2"})
				first := g.front
				g.open(cachedhttp.Rules{})
				g.gets("X-A: 1", "200 v2")
				g.handle(saying(""))
				remove(g)
				g.front = first
				g.answers(http.StatusOK, inNews)
				require.NotEqual(g, "200 v1", g.start("").text())
				require.NotEqual(g, "200 v2", g.start("X-A: 1").text())
			})
		})
	}
}

func TestARemovalBeatsAFillUnderWay(t *testing.T) {
	for name, remove := range removals {
		beats := func(g *rig, elsewhere bool) {
			g.answers(http.StatusOK, inNews)
			release := g.hold()
			slow, first := g.start(""), g.front
			time.Sleep(sec)
			if elsewhere {
				g.open(cachedhttp.Rules{})
			}
			g.handle(saying(""))
			remove(g)
			g.handle(saying("new"))
			g.front = first
			time.Sleep(sec)
			later := g.start("")
			release()
			assert.Equal(g, "200 v1", slow.text())
			assert.Equal(g, "200 new", later.text())
			g.gets("", "200 new")
		}
		t.Run(name+" here", func(t *testing.T) { onRigs(t, func(g *rig) { beats(g, false) }) })
		t.Run(name+" elsewhere", func(t *testing.T) { onSpies(t, func(g *rig) { beats(g, true) }) })
	}
}

func TestInAGroupAPageHasTheTagsOfWhatItsHandlerRead(t *testing.T) {
	onRigs(t, func(g *rig) {
		g.opts.Group = "shop"
		g.open(cachedhttp.Rules{})
		products := cachetest.Open[string](g.T, "products", g.opts)
		cachetest.Set(g.T, products, "7", "old", cached.Tags("product:7"))
		g.handle(func(w http.ResponseWriter, r *http.Request) {
			name, err := products.GetOrElse(r.Context(), "7", cachetest.Value("new"), cached.Tags("product:7"))
			assert.NoError(g, err)
			addFields(w.Header(), forMinute)
			say(w, name)
		})
		g.gets("", "200 old")
		require.NoError(g, products.InvalidateTags(g.Context(), "product:8"))
		g.gets("", "200 old")
		require.Equal(g, 1, g.calls())
		require.NoError(g, products.InvalidateTags(g.Context(), "product:7"))
		g.gets("", "200 new")

		// A 304 says that the page is the same, so it still shows that product.
		g.handle(func(w http.ResponseWriter, r *http.Request) {
			addFields(w.Header(), forMinute+` | Etag: "a"`)
			if r.Header.Get("If-None-Match") != "" {
				w.WriteHeader(http.StatusNotModified)
				return
			}
			name, err := products.GetOrElse(r.Context(), "7", cachetest.Value("newest"), cached.Tags("product:7"))
			assert.NoError(g, err)
			say(w, name)
		})
		for range 2 {
			time.Sleep(time.Minute)
			g.gets("", "200 new")
		}
		require.NoError(g, products.InvalidateTags(g.Context(), "product:7"))
		synctest.Wait()
		g.gets("", "200 newest")
	}, asMiddleware)
}
