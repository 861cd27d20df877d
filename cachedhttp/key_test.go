package cachedhttp_test

import (
	"net/http"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached/cachedhttp"
)

func TestAnUnknownHeaderKeepsRequestsApart(t *testing.T) {
	for _, name := range []string{
		"X-API-Key", "X-Tenant", "Accept-Language", "X-Forwarded-Proto",
		"X-Forwarded-Host", "X-Forwarded-User", "Origin",
	} {
		inCrowd(t, func(t *testing.T, c *crowd) {
			h := cachedhttp.OnDemand(cachedhttp.Options{})(c.slow(showing(name)))
			assert.Equal(t, []string{"ann", "bob", "", "ann", "ann|bob", `ann" "bob`},
				c.bodies(h, c.get(name, "ann"), c.get(name, "bob"), c.get(), c.get(name, "ann"),
					c.get(name, "ann", name, "bob"), c.get(name, `ann" "bob`)),
				name)
			assert.EqualValues(t, 5, c.runs.Load(), name)
		})
	}
}

func TestTheDocsListTheIgnoredHeaders(t *testing.T) {
	page, err := os.ReadFile("../docs/middleware.md")
	require.NoError(t, err)
	_, section, _ := strings.Cut(string(page), "| Ignored |")
	section, _, _ = strings.Cut(section, "\n\n")
	var listed []string
	for _, match := range regexp.MustCompile("`(.+?)`").FindAllStringSubmatch(section, -1) {
		listed = append(listed, match[1])
	}
	require.ElementsMatch(t, cachedhttp.Ignored, listed)
	inCrowd(t, func(t *testing.T, c *crowd) {
		requests := []*http.Request{c.get()}
		for _, name := range listed {
			requests = append(requests, c.get(strings.ReplaceAll(name, "*", "More"), "x"))
		}
		c.bodies(cachedhttp.OnDemand(cachedhttp.Options{})(c.slow(saying("kittens"))), requests...)
		assert.EqualValues(t, 1, c.runs.Load())
	})
}

func TestOnlyAPartOfForwardedAndConnectionIsIgnored(t *testing.T) {
	for _, row := range []struct {
		name, a, b string
		runs       int64
	}{
		{"Forwarded", "for=192.0.2.1;proto=https", `For="[2001:db8::1]:80";proto=https;by=edge, for=192.0.2.9`, 1},
		{"Forwarded", "for=192.0.2.1;proto=https", "for=192.0.2.1;proto=http", 2},
		{"Forwarded", "for=192.0.2.1;host=a", "for=192.0.2.1;host=b", 2},
		{"Forwarded", `host="a;for=1"`, `host="a;for=2"`, 2},
		{"Connection", "Keep-Alive", "close", 1},
		{"Connection", "close", "close, X-Tenant", 2},
	} {
		inCrowd(t, func(t *testing.T, c *crowd) {
			c.bodies(cachedhttp.OnDemand(cachedhttp.Options{})(c.slow(saying("kittens"))),
				c.get(row.name, row.a), c.get(row.name, row.b))
			assert.Equal(t, row.runs, c.runs.Load(), row)
		})
	}
}

func TestIgnoreHeadersTakesNamesAndPrefixesInAnyCase(t *testing.T) {
	inCrowd(t, func(t *testing.T, c *crowd) {
		merge := cachedhttp.OnDemand(cachedhttp.Options{IgnoreHeaders: []string{"x-edge", "X-CDN-*"}})
		h := merge(c.slow(showing("X-Edge-User")))
		assert.Equal(t, []string{"", "", "", "ann"},
			c.bodies(h, c.get("X-Edge", "1"), c.get("X-Cdn-Pop", "2"),
				c.get("User-Agent", "3"), c.get("X-Edge-User", "ann")))
		assert.EqualValues(t, 2, c.runs.Load())
	})
}

func TestCredentialsCannotBeIgnored(t *testing.T) {
	for _, name := range []string{"Authorization", "Cookie", "Range"} {
		inCrowd(t, func(t *testing.T, c *crowd) {
			h := cachedhttp.OnDemand(cachedhttp.Options{IgnoreHeaders: []string{"*", name}})(c.slow(showing(name)))
			assert.Equal(t, []string{"ann", "bob", ""}, c.bodies(h, c.get(name, "ann"), c.get(name, "bob"), c.get()))
		})
	}
}

func TestIgnoredCookiesAreTakenOutAndTheRestKeepTheirBytes(t *testing.T) {
	inCrowd(t, func(t *testing.T, c *crowd) {
		merge := cachedhttp.OnDemand(cachedhttp.Options{IgnoreCookies: []string{"_ga*", "theme"}})
		h := merge(c.slow(showing("Cookie")))
		first := c.get("Cookie", "_ga=1; _ga_X=2")
		assert.Equal(t, []string{"", "", ""},
			c.bodies(h, first, c.get("Cookie", "theme=dark;", "Cookie", "_gat=3"), c.get()))
		assert.EqualValues(t, 1, c.runs.Swap(0))
		assert.Equal(t, "_ga=1; _ga_X=2", first.Header.Get("Cookie"), "outer middleware still sees them")

		want := []string{`id="a\é"; bare`, `id="a\é"; bare`, "Theme=1", "themes=1", "id=_ga", "_ga=1"}
		assert.Equal(t, want, c.bodies(h,
			c.get("Cookie", `id="a\é"; _ga=1; bare`), c.get("Cookie", `id="a\é"`, "Cookie", "_ga=1;bare"),
			c.get("Cookie", "Theme=1"), c.get("Cookie", "themes=1"),
			c.get("Cookie", "id=_ga"), c.request(http.MethodPost, "/", "Cookie", "_ga=1")))
		assert.EqualValues(t, 6, c.runs.Load())
	})
}

func TestKeyDoesNotSeeIgnoredCookies(t *testing.T) {
	inCrowd(t, func(t *testing.T, c *crowd) {
		byCookie := func(r *http.Request) (string, bool) { return r.Header.Get("Cookie"), true }
		merge := cachedhttp.OnDemand(cachedhttp.Options{Key: byCookie, IgnoreCookies: []string{"_ga"}})
		h := merge(c.slow(showing("Cookie")))
		assert.Equal(t, []string{"id=ann", "id=ann"},
			c.bodies(h, c.get("Cookie", "id=ann; _ga=1"), c.get("Cookie", "_ga=2; id=ann")))
		assert.EqualValues(t, 1, c.runs.Load())
	})
}

func TestANameThatCannotMatchPanics(t *testing.T) {
	for _, name := range []string{"", "*_ga", "a, b", "a=1", "a**"} {
		want := ` has "` + name + `": want one name, or a prefix with a * at its end`
		assert.PanicsWithError(t, "cachedhttp: IgnoreHeaders"+want, func() {
			cachedhttp.OnDemand(cachedhttp.Options{IgnoreHeaders: []string{name}})
		})
		assert.PanicsWithError(t, "cachedhttp: IgnoreCookies"+want, func() {
			cachedhttp.OnDemand(cachedhttp.Options{IgnoreCookies: []string{name}})
		})
	}
}

func TestASchemeFromOuterMiddlewareCounts(t *testing.T) {
	inCrowd(t, func(t *testing.T, c *crowd) {
		inner := cachedhttp.OnDemand(cachedhttp.Options{})(c.slow(func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Scheme != "https" {
				http.Redirect(w, r, "https://"+r.Host, http.StatusMovedPermanently)
			}
		}))
		h := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			r.URL.Scheme = r.Header.Get("X-Forwarded-Proto")
			r.Header.Del("X-Forwarded-Proto")
			inner.ServeHTTP(w, r)
		})
		open, secure := c.send(h, c.get("X-Forwarded-Proto", "http")), c.send(h, c.get("X-Forwarded-Proto", "https"))
		c.wg.Wait()
		assert.Equal(t, http.StatusMovedPermanently, open.Code)
		assert.Equal(t, http.StatusOK, secure.Code)
	})
}

func TestRequestsThatDifferStayApartWhenTimeoutHandlerHidesTheMark(t *testing.T) {
	for name, value := range map[string]string{"Vary": "X-Tenant", "Cache-Control": "private"} {
		inCrowd(t, func(t *testing.T, c *crowd) {
			inner := http.TimeoutHandler(cachedhttp.OnDemand(cachedhttp.Options{})(c.slow(showing("X-Tenant"))),
				time.Minute, "")
			h := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				w.Header().Set(name, value)
				inner.ServeHTTP(w, r)
			})
			assert.Equal(t, []string{"ann", "bob"}, c.bodies(h, c.get("X-Tenant", "ann"), c.get("X-Tenant", "bob")))
		})
	}
}

func TestEachVariantRunsOnce(t *testing.T) {
	inCrowd(t, func(t *testing.T, c *crowd) {
		h := cachedhttp.OnDemand(cachedhttp.Options{})(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if c.runs.Add(1) == 1 { // The other variants are over before all their waiters have woken.
				time.Sleep(time.Second)
			}
			w.Header().Set("Vary", "User-Agent")
			say(w, r.UserAgent())
		}))
		var want []string
		var requests []*http.Request
		for range 20 {
			want = append(want, "a", "b", "c")
			requests = append(requests, c.get("User-Agent", "a"), c.get("User-Agent", "b"), c.get("User-Agent", "c"))
		}
		assert.Equal(t, want, c.bodies(h, requests...))
		assert.EqualValues(t, 3, c.runs.Load())
	})
}

func TestAVariantMayVaryFurther(t *testing.T) {
	inCrowd(t, func(t *testing.T, c *crowd) {
		h := cachedhttp.OnDemand(cachedhttp.Options{})(c.slow(func(w http.ResponseWriter, r *http.Request) {
			if w.Header().Add("Vary", "User-Agent"); r.UserAgent() == "phone" {
				w.Header().Add("Vary", "Referer")
				say(w, r.Referer())
			}
		}))
		phone := func(from string) *http.Request { return c.get("User-Agent", "phone", "Referer", from) }
		assert.Equal(t, []string{"", "a", "b", "a", "b"},
			c.bodies(h, c.get(), phone("a"), phone("b"), phone("a"), phone("b")))
		assert.EqualValues(t, 3, c.runs.Load())
	})
}
