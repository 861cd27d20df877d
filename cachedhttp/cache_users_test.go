package cachedhttp_test

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached/cachedhttp"
	"github.com/cached/cached/internal/cachetest"
)

// echoing answers with the value of a request's header.
func echoing(name, header string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		addFields(w.Header(), header)
		say(w, r.Header.Get(name))
	}
}

func TestRequestsThatDifferNeverShareAResponseThatIsNotPublic(t *testing.T) {
	for _, name := range []string{
		"Cookie", "Authorization", "Proxy-Authorization", "X-Api-Key", "X-Tenant", "X-Forwarded-Host",
	} {
		for lifetime, header := range map[string]string{"max-age": forMinute, "FreshFor": ""} {
			t.Run(name+"/"+lifetime, func(t *testing.T) {
				onRigs(t, func(g *rig) {
					g.open(cachedhttp.Rules{FreshFor: time.Minute})
					g.handle(echoing(name, header))
					release := g.hold()
					ann, bob, nobody := g.start(name+": ann"), g.start(name+": bob"), g.start("")
					release()
					require.Equal(g, []string{"200 ann", "200 bob", "200"},
						[]string{ann.text(), bob.text(), nobody.text()})
					for range 2 {
						g.gets("", "200")
						g.gets(name+": bob", "200 bob")
						g.gets(name+": ann", "200 ann")
					}
				})
			})
		}
	}
}

func TestAPersonalResponseIsNeitherStoredNorShared(t *testing.T) {
	for _, header := range []string{
		forAnyone + " | Set-Cookie: id=1",
		forMinute + ", private",
		forMinute + `, private="X-User"`,
		forAnyone + ", no-store",
		forMinute + " | Vary: Cookie",
		forMinute + " | Vary: Authorization",
		forAnyone + " | CDN-Cache-Control: private",
		"Cache-Control: private | CDN-Cache-Control: max-age=60",
	} {
		t.Run(header, func(t *testing.T) {
			onRigs(t, func(g *rig) {
				g.answers(http.StatusOK, header)
				release := g.hold()
				a, b, c := g.start(""), g.start(""), g.start("")
				release()
				require.ElementsMatch(g, []string{"200 v1", "200 v2", "200 v3"}, []string{a.text(), b.text(), c.text()})
				g.gets("", "200 v4")
			})
		})
	}
}

func TestWhatMayBeReusedForAnotherRequest(t *testing.T) {
	pair := func(says, first, second, want string) []step {
		return []step{{says: says, with: first, want: "fwd 200 v1"}, {with: second, want: want}}
	}
	const same, apart = "hit 200 v1", "fwd 200 v2"
	scripts{
		"public":           pair(forAnyone, "Authorization: ann", "Cookie: id=bob", same),
		"s-maxage":         pair("Cache-Control: s-maxage=60", "X-Tenant: a", "X-Tenant: b", same),
		"a forwarded host": pair(forAnyone, "X-Forwarded-Host: other.test", "", apart),
		"Forwarded":        pair(forAnyone, "Forwarded: host=other.test", "Forwarded: host=shop.test", apart),
		"tracing": pair(forMinute, "X-Request-Id: 1 | User-Agent: a",
			"X-Request-Id: 2 | User-Agent: b", same),
		"one tenant":        pair(forMinute, "X-Tenant: a", "X-Tenant: a", same),
		"one credential":    pair(forMinute, "Authorization: ann", "Authorization: ann", apart),
		"an ignored header": pair(forMinute, "X-Trace-A: 1", "X-Trace-A: 2", same),
		"another host":      {{says: forAnyone, want: "fwd 200 v1"}, {ask: "GET http://other.test/page", want: apart}},
		"ignored cookies": {
			{with: "Cookie: _ga=1", want: "fwd 200 v1", sent: "Cookie:"},
			{with: "Cookie: _ga=2", want: same},
			{with: "Cookie: _ga=2; id=ann", want: apart, sent: "Cookie: id=ann"},
		},
		"ignored parameters": {
			{ask: "GET /page?q=1&utm_source=a", want: "fwd 200 v1"},
			{ask: "GET /page?utm_medium=b&q=1", want: same},
			{ask: "GET /page?q=2", want: apart},
		},
		"another's stale response is no fallback": {
			{
				says: forMinute + ", stale-if-error=99, stale-while-revalidate=99",
				with: "X-Tenant: a", want: "fwd 200 v1",
			},
			{after: 61 * sec, with: "X-Tenant: b", status: 500, says: "X-A: 1", want: "fwd 500 v2"},
			{with: "Cookie: id=bob", status: 500, want: "fwd 500 v3"},
		},
	}.run(t, cachedhttp.Rules{
		IgnoreHeaders: []string{"X-Trace-*"}, IgnoreCookies: []string{"_ga"}, IgnoreParams: []string{"utm_*"},
	})
}

func TestTheOriginDoesNotSeeIgnoredParameters(t *testing.T) {
	onRigs(t, func(g *rig) {
		g.open(cachedhttp.Rules{IgnoreParams: []string{"utm_*"}})
		g.play(step{ask: "GET /page?b=%2f&utm_source=x&a", want: "fwd 200 v1"})
		assert.Equal(g, "b=%2f&a", g.last().URL.RawQuery)
		assert.Equal(g, "/page?b=%2f&a", g.last().RequestURI)
	})
}

func TestOuterMiddlewareKeepsItsOwnHeaders(t *testing.T) {
	behind := func(g *rig, outer func(http.ResponseWriter, *http.Request) http.ResponseWriter) {
		inner := g.cache.Middleware(cachedhttp.Rules{})(g)
		g.front = overPipe(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			inner.ServeHTTP(outer(w, r), r)
		}))
	}
	t.Run("CORS", func(t *testing.T) {
		onRigs(t, func(g *rig) {
			behind(g, func(w http.ResponseWriter, r *http.Request) http.ResponseWriter {
				w.Header().Set("Access-Control-Allow-Origin", r.Header.Get("Origin"))
				return w
			})
			g.play(
				step{says: forAnyone, with: "Origin: a", want: "fwd 200 v1", has: "Access-Control-Allow-Origin: a"},
				step{with: "Origin: b", want: "hit 200 v1", has: "Access-Control-Allow-Origin: b"},
			)
		}, asMiddleware)
	})
	t.Run("a new session", func(t *testing.T) {
		onRigs(t, func(g *rig) {
			behind(g, func(w http.ResponseWriter, r *http.Request) http.ResponseWriter {
				w.Header().Set("Set-Cookie", r.UserAgent())
				return w
			})
			g.play(
				step{with: "User-Agent: ann", want: "fwd 200 v1", has: "Set-Cookie: ann"},
				step{with: "User-Agent: bob", want: "fwd 200 v2", has: "Set-Cookie: bob"},
			)
		}, asMiddleware)
	})
	t.Run("a session that is saved as the response starts", func(t *testing.T) {
		onRigs(t, func(g *rig) {
			behind(g, func(w http.ResponseWriter, _ *http.Request) http.ResponseWriter { return sessionWriter{w} })
			g.play(neverReused(forMinute)...)
		}, asMiddleware)
	})
	t.Run("a Vary that is added as the response starts", func(t *testing.T) {
		onRigs(t, func(g *rig) {
			behind(g, func(w http.ResponseWriter, _ *http.Request) http.ResponseWriter { return tenantWriter{w} })
			g.play(
				step{says: forAnyone, with: "X-Tenant: a", want: "fwd 200 v1"},
				step{with: "X-Tenant: b", want: "fwd 200 v2"},
				step{with: "X-Tenant: a", want: "hit 200 v1"},
			)
		}, asMiddleware)
	})
	t.Run("TimeoutHandler", func(t *testing.T) {
		onRigs(t, func(g *rig) {
			g.front = overPipe(http.TimeoutHandler(g.cache.Middleware(cachedhttp.Rules{})(g), sec, "late"))
			release := g.hold()
			g.gets("X-Tenant: a", "503 late")
			release()
			g.gets("X-Tenant: a", "200 v2")
			g.gets("X-Tenant: b", "200 v3")
			g.gets("X-Tenant: a", "200 v2")
		}, asMiddleware)
	})
}

type sessionWriter struct{ http.ResponseWriter }

func (w sessionWriter) WriteHeader(status int) {
	w.Header().Set("Set-Cookie", "id=1")
	w.ResponseWriter.WriteHeader(status)
}

type tenantWriter struct{ http.ResponseWriter }

func (w tenantWriter) WriteHeader(status int) {
	w.Header().Add("Vary", "X-Tenant")
	w.ResponseWriter.WriteHeader(status)
}

const likeAnAPI = `Cache-Control: private, max-age=60, s-maxage=60 | Etag: "a" | Vary: Accept, Authorization`

func TestAPrivateTransportKeepsAResponseForItsOwnCredentials(t *testing.T) {
	apart := func(says, name string) []step {
		return []step{
			{says: says, with: name + ": ann", want: "fwd 200 v1", sent: name + ": ann"},
			{with: name + ": bob", want: "fwd 200 v2", sent: "If-None-Match:"},
			{want: "fwd 200 v3"},
			{with: name + ": ann", want: "hit 200 v1"},
			{with: name + ": bob", want: "hit 200 v2"},
		}
	}
	scripts{
		"tokens":      apart(likeAnAPI, "Authorization"),
		"cookies":     apart(forMinute+", private", "Cookie"),
		"API keys":    apart(forMinute+", private", "X-Api-Key"),
		"even public": apart(forAnyone, "X-Api-Key"),
		"validation": {
			{says: likeAnAPI, with: "Authorization: ann", want: "fwd 200 v1"},
			{after: 60 * sec, with: "Authorization: ann", status: 304, want: "fwd 200 v1", sent: `If-None-Match: "a"`},
			{with: "Authorization: ann", want: "hit 200 v1"},
		},
		"a write removes everyone's": {
			{says: likeAnAPI, with: "Authorization: ann", want: "fwd 200 v1"},
			{ask: "PATCH", with: "Authorization: bob", want: "fwd 200 v2"},
			{with: "Authorization: ann", want: "fwd 200 v3"},
		},
		"users in the URL": {
			{ask: "GET http://ann:1@shop.test/page", want: "fwd 200 v1"},
			{ask: "GET http://bob:2@shop.test/page", want: "fwd 200 v2"},
		},
		"no-store":   neverReused(forMinute + ", no-store"),
		"Set-Cookie": neverReused(forMinute + " | Set-Cookie: id=1"),
	}.run(t, cachedhttp.Rules{Private: true}, asTransport)
}

func TestASharedTransportGetsNothingOfAPrivateOne(t *testing.T) {
	onRigs(t, func(g *rig) {
		g.answers(http.StatusOK, forMinute+", private")
		shared := g.front
		g.front = g.cache.Transport(overPipe(g), cachedhttp.Rules{Private: true})
		g.gets("", "200 v1")
		g.front = shared
		g.gets("", "200 v2")
	}, asTransport)
}

func TestATokenThatAnInnerTransportAddsKeepsAResponseFromBeingStored(t *testing.T) {
	type user struct{}
	for _, private := range []bool{false, true} {
		onRigs(t, func(g *rig) {
			g.handle(echoing("Authorization", forMinute))
			g.front = g.cache.Transport(tripper(func(r *http.Request) (*http.Response, error) {
				r = r.Clone(r.Context())
				r.Header.Set("Authorization", r.Context().Value(user{}).(string))
				return overPipe(g).RoundTrip(r)
			}), cachedhttp.Rules{Private: private})
			as := func(name string) *result {
				return g.send(g.request(context.WithValue(g.Context(), user{}, name), "", ""))
			}
			release := g.hold()
			ann, bob := as("ann"), as("bob")
			release()
			require.Equal(g, []string{"200 ann", "200 bob", "200 eve"},
				[]string{ann.text(), bob.text(), as("eve").text()})
		}, asTransport)
	}
}

// contents returns all that the backend has.
func (g *rig) contents() map[string]string {
	all := map[string]string{}
	for key, err := range g.spy.ListKeys(g.Context(), "", time.Minute) {
		require.NoError(g, err)
		all[key] = g.spy.Raw(key)
	}
	return all
}

func TestNoCredentialReachesTheBackend(t *testing.T) {
	onSpies(t, func(g *rig) {
		g.open(cachedhttp.Rules{Private: true})
		ask := step{
			ask: "GET http://ann:secret@shop.test/page?key=secret", says: likeAnAPI + ", X-Api-Key, Cookie",
			with: "Authorization: secret | Cookie: id=secret | X-Api-Key: secret", want: "fwd 200 v1",
		}
		g.play(ask)
		all := fmt.Sprint(g.contents())
		assert.Contains(g, all, "v1")
		assert.NotContains(g, all, "secret")
	}, asTransport)
}

func TestAFloodOfVariantsIsBoundedInEntriesAndReads(t *testing.T) {
	onSpies(t, func(g *rig) {
		g.handle(echoing("X-A", forAnyone+" | Vary: X-A"))
		for i := range 250 {
			before := g.spy.Count(cachetest.OpGet)
			g.gets(fmt.Sprint("X-A: variant", i), fmt.Sprint("200 variant", i))
			require.LessOrEqual(g, g.spy.Count(cachetest.OpGet)-before, 20, "reads for variant %d", i)
		}
		assert.LessOrEqual(g, strings.Count(fmt.Sprint(g.contents()), "variant"), 65)
		g.gets("X-A: variant0", "200 variant0")
		g.gets("X-A: variant249", "200 variant249")
		assert.Equal(g, 250, g.calls())
	})
}
