package cachedhttp_test

import (
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cached/cached/cachedhttp"
)

const sec = time.Second

// lasts is the script of a response that is fresh for d.
func lasts(header string, d time.Duration) []step {
	return []step{
		{says: header, want: "fwd 200 v1"}, {after: d - sec, want: "hit 200 v1"}, {after: sec, want: "fwd 200 v2"},
	}
}

// neverReused is the script of a response that answers no other request.
func neverReused(header string) []step {
	return []step{{says: header, want: "fwd 200 v1"}, {want: "fwd 200 v2"}, {want: "fwd 200 v3"}, {want: "fwd 200 v4"}}
}

func TestAResponseIsServedForItsLifetime(t *testing.T) {
	scripts{
		"max-age":               lasts(forMinute, 60*sec),
		"quoted and upper case": lasts(`Cache-Control: MAX-AGE="10"`, 10*sec),
		"s-maxage first":        lasts("Cache-Control: max-age=5, s-maxage=20", 20*sec),
		"Expires":               lasts("Expires: "+httpDate(30*sec), 30*sec),
		"max-age over Expires":  lasts(forMinute+" | Expires: "+httpDate(-sec), 60*sec),
		"an origin that is ahead": lasts(
			"Date: "+httpDate(time.Hour)+" | Expires: "+httpDate(time.Hour+10*sec), 10*sec),
		"an old Date":           lasts(forMinute+" | Date: "+httpDate(-20*sec), 40*sec),
		"an Age":                lasts(forMinute+" | Age: 45", 15*sec),
		"CDN-Cache-Control":     lasts(forMinute+" | CDN-Cache-Control: max-age=10", 10*sec),
		"a malformed CDN field": lasts(forMinute+" | CDN-Cache-Control: max-age=ten", 60*sec),
		"CDN over no-store":     lasts("Cache-Control: no-store | CDN-Cache-Control: max-age=10", 10*sec),
		"longer than a day":     lasts("Cache-Control: max-age=200000", 200000*sec),
		"no lifetime":           neverReused("Last-Modified: " + httpDate(-1000*time.Hour)),
		"max-age=0":             neverReused("Cache-Control: max-age=0"),
		"a negative max-age":    neverReused("Cache-Control: max-age=-1"),
		"a malformed Expires":   neverReused("Expires: 0"),
		"older than its life":   neverReused(forMinute + " | Age: 99999999999999999999"),
		"no-cache":              neverReused(forMinute + ", no-cache"),
		"Age grows": {
			{says: forMinute + " | Age: 5", want: "fwd 200 v1"},
			{after: 10 * sec, want: "hit 200 v1", has: "Age: 15 | Date: " + httpDate(0)},
		},
		"a 404": {{status: 404, want: "fwd 404 v1"}, {want: "hit 404 v1"}},
		"a 204": {{status: 204, want: "fwd 204"}, {want: "hit 204", has: "Content-Length:"}},
		"a 503": {{status: 503, want: "fwd 503 v1"}, {want: "hit 503 v1"}},
		"a 206": {{status: 206, want: "fwd 206 v1"}, {want: "fwd 200 v2"}},
	}.run(t, cachedhttp.Rules{})
}

func TestFreshForIsForResponsesThatNameNoLifetime(t *testing.T) {
	scripts{
		"none":        lasts("Content-Type: text/plain", 10*sec),
		"its own":     lasts(forMinute, 60*sec),
		"expired":     neverReused("Expires: 0"),
		"no-store":    neverReused("Cache-Control: no-store"),
		"not for 500": {{status: 500, says: "X-A: 1", want: "fwd 500 v1"}, {want: "fwd 200 v2"}},
		"not for 302": {{status: 302, says: "Location: /login", want: "fwd 302 v1"}, {want: "fwd 200 v2"}},
	}.run(t, cachedhttp.Rules{FreshFor: 10 * sec})
}

func TestOptionsBoundAndExtendALife(t *testing.T) {
	onRigs(t, func(g *rig) {
		g.opts.Expire = 10 * sec
		g.open(cachedhttp.Rules{})
		g.play(lasts(forMinute, 10*sec)...)
	})
	onRigs(t, func(g *rig) {
		g.opts.StaleIfError = time.Hour
		g.open(cachedhttp.Rules{})
		g.play(
			step{want: "fwd 200 v1"},
			step{after: 59 * time.Minute, status: 500, says: "X-A: 1", want: "fwd 200 v1"},
			step{after: 3 * time.Minute, status: 500, want: "fwd 500 v3"},
		)
	})
}

func TestVaryChoosesAResponse(t *testing.T) {
	const varies = forAnyone + " | Vary: Accept-Language, x-theme"
	scripts{
		"each has its own": {
			{says: varies, with: "Accept-Language: en", want: "fwd 200 v1"},
			{
				with: "Accept-Language: de", want: "fwd 200 v2",
				has: "Cache-Status: pages; fwd=vary-miss; fwd-status=200; stored",
			},
			{want: "fwd 200 v3"},
			{with: "Accept-Language: en | X-Theme: dark", want: "fwd 200 v4"},
			{with: "Accept-Language: en | X-Other: 1", want: "hit 200 v1"},
			{with: "Accept-Language: de", want: "hit 200 v2"},
			{want: "hit 200 v3"},
		},
		"empty is not missing": {{says: varies, want: "fwd 200 v1"}, {with: "X-Theme:", want: "fwd 200 v2"}},
		"one meaning": {
			{says: varies, with: "Accept-Language: en, DE", want: "fwd 200 v1"},
			{with: "Accept-Language: en | Accept-Language: de", want: "hit 200 v1"},
		},
		"a header that is otherwise ignored": {
			{says: forMinute + " | Vary: User-Agent", with: "User-Agent: a", want: "fwd 200 v1"},
			{with: "User-Agent: b", want: "fwd 200 v2"},
			{with: "User-Agent: a", want: "hit 200 v1"},
		},
		"a star": neverReused(forAnyone + " | Vary: Accept, *"),
	}.run(t, cachedhttp.Rules{})
}

func TestAStaleResponseIsValidated(t *testing.T) {
	first := step{says: forMinute + ` | Etag: "a" | X-Kept: 1 | X-Changed: 1`, want: "fwd 200 v1"}
	// The client whose request has got the 304 may have what that says, and nobody else.
	personal304 := func(header string) []step {
		return []step{
			first,
			{after: 60 * sec, status: 304, says: header, want: "fwd 200 v1", has: header},
			{says: forMinute, want: "fwd 200 v3", has: "Set-Cookie:"},
		}
	}
	scripts{
		"a 304 updates it": {
			first,
			{
				after: time.Hour, status: 304, says: "Cache-Control: max-age=10 | X-Changed: 2 | Content-Length: 0",
				want: "fwd 200 v1", sent: `If-None-Match: "a"`,
				has: "X-Kept: 1 | X-Changed: 2 | Cache-Status: pages; fwd=stale; fwd-status=304; stored",
			},
			{after: 9 * sec, want: "hit 200 v1", has: "X-Kept: 1 | X-Changed: 2 | Age: 9 | Content-Length: 2"},
			{after: sec, says: forMinute, want: "fwd 200 v3", sent: `If-None-Match: "a"`, has: "X-Kept:"},
			{want: "hit 200 v3"},
		},
		"by Last-Modified": {
			{says: forMinute + " | Last-Modified: " + httpDate(-time.Hour), want: "fwd 200 v1"},
			{
				after: 60 * sec, status: 304, want: "fwd 200 v1",
				sent: "If-None-Match: | If-Modified-Since: " + httpDate(-time.Hour),
			},
		},
		"no-cache each time": {
			{says: `Cache-Control: no-cache | Etag: "a"`, want: "fwd 200 v1"},
			{status: 304, want: "fwd 200 v1", sent: `If-None-Match: "a"`},
			{status: 304, want: "fwd 200 v1", sent: `If-None-Match: "a"`},
		},
		"not with the client's condition": {
			first,
			{after: 60 * sec, with: `If-None-Match: "b"`, status: 304, want: "fwd 200 v1", sent: `If-None-Match: "a"`},
			{after: 60 * sec, with: `If-None-Match: "a"`, status: 304, want: "fwd 304"},
		},
		"not with another variant's": {
			{says: forAnyone + ` | Vary: X-A | Etag: "a"`, want: "fwd 200 v1"},
			{with: "X-A: 1", want: "fwd 200 v2", sent: "If-None-Match:"},
		},
		"for a day":             {first, {after: 25 * time.Hour, want: "fwd 200 v2", sent: "If-None-Match:"}},
		"a 304 with Set-Cookie": personal304("Set-Cookie: id=ann"),
		"a private 304":         personal304("Cache-Control: private, max-age=60"),
		"a no-store 304":        personal304("Cache-Control: no-store"),
		"a 304 with another ETag": {
			first,
			{after: 60 * sec, status: 304, says: forMinute + ` | Etag: "b"`, want: "fwd 200 v1"},
			{want: "fwd 200 v3", sent: "If-None-Match:"},
		},
		"a 304 that takes public away": {
			{says: forAnyone + ` | Etag: "a"`, want: "fwd 200 v1"},
			{after: 60 * sec, with: "X-Tenant: a", status: 304, says: forMinute, want: "fwd 200 v1"},
			{with: "X-Tenant: b", want: "fwd 200 v3"},
		},
	}.run(t, cachedhttp.Rules{})
}

func TestConditionsHeadAndRangesAreAnsweredFromAStoredResponse(t *testing.T) {
	modified := httpDate(-time.Hour)
	says := forMinute + ` | Etag: "a" | Last-Modified: ` + modified
	scripts{
		"conditions": {
			{says: says, want: "fwd 200 v1"},
			{with: `If-None-Match: "b", W/"a"`, want: "hit 304", has: `Etag: "a" | ` + forMinute},
			{with: "If-None-Match: *", want: "hit 304"},
			{with: `If-None-Match: "b" | If-Modified-Since: ` + modified, want: "hit 200 v1"},
			{with: "If-Modified-Since: " + modified, want: "hit 304"},
			{with: "If-Modified-Since: " + httpDate(-2*time.Hour), want: "hit 200 v1"},
			{with: "If-Modified-Since: yesterday", want: "hit 200 v1"},
			{with: `If-Match: "b"`, status: 412, want: "fwd 412 v2", sent: `If-Match: "b"`},
			{with: "If-Unmodified-Since: " + modified, want: "fwd 200 v3"},
			{want: "hit 200 v1"},
		},
		"a condition on a miss": {
			{says: says, with: `If-None-Match: "a"`, want: "fwd 304", sent: "If-None-Match:"},
			{want: "hit 200 v1"},
		},
		"HEAD": {
			{ask: "HEAD", want: "fwd 200"},
			{want: "fwd 200 v2"},
			{ask: "HEAD", want: "hit 200", has: "Content-Length: 2"},
			{after: 60 * sec, ask: "HEAD", want: "fwd 200"},
		},
		"ranges": {
			{says: says, want: "fwd 200 v1"},
			{with: "Range: bytes=0-0", want: "hit 206 v", has: "Content-Range: bytes 0-0/2 | Content-Length: 1"},
			{with: "Range: bytes=-1", want: "hit 206 1"},
			{with: "Range: bytes=1-99", want: "hit 206 1", has: "Content-Range: bytes 1-1/2"},
			{with: "Range: bytes=2-", want: "hit 416", has: "Content-Range: bytes */2"},
			{with: "Range: bytes=0-0,1-1", want: "hit 200 v1"},
			{with: `Range: bytes=1- | If-Range: "a"`, want: "hit 206 1"},
			{with: `Range: bytes=1- | If-Range: "b"`, want: "hit 200 v1"},
			{want: "hit 200 v1", has: "Content-Range:"},
		},
		"a range on a miss": {
			{
				says: says + " | Content-Length: 2", with: `Range: bytes=1- | If-Range: "a"`,
				want: "fwd 206 1", sent: "Range: | If-Range:",
			},
			{want: "hit 200 v1", has: "Content-Range:"},
		},
		"an error has neither": {
			{says: says, status: 404, want: "fwd 404 v1"},
			{with: `Range: bytes=1- | If-None-Match: "a"`, want: "hit 404 v1"},
		},
	}.run(t, cachedhttp.Rules{})
}

func TestAStaleResponseStandsInForAnError(t *testing.T) {
	forbids := func(directive string) []step {
		return []step{
			{
				says: forMinute + `, stale-if-error=99, stale-while-revalidate=99, ` + directive + ` | Etag: "a"`,
				want: "fwd 200 v1",
			},
			{after: 61 * sec, with: "Cache-Control: max-stale", status: 500, says: "X-A: 1", want: "fwd 500 v2"},
		}
	}
	first := step{says: forMinute + ", stale-if-error=30", want: "fwd 200 v1"}
	scripts{
		"within its time": {
			first,
			{after: 70 * sec, status: 503, says: "X-Error: 1", want: "fwd 200 v1", has: "Age: 70 | X-Error:"},
			{after: 20 * sec, status: 503, want: "fwd 503 v3"},
		},
		"until the origin is back": {
			first,
			{after: 70 * sec, status: 500, want: "fwd 200 v1"},
			{after: 5 * sec, want: "fwd 200 v3"},
		},
		"not for a 404": {first, {after: 70 * sec, status: 404, want: "fwd 404 v2"}},
		"only if asked": {
			{want: "fwd 200 v1"},
			{after: 70 * sec, status: 500, says: "X-A: 1", want: "fwd 500 v2"},
			{after: 5 * sec, status: 500, with: "Cache-Control: stale-if-error=60", want: "fwd 200 v1"},
		},
		"must-revalidate":  forbids("must-revalidate"),
		"proxy-revalidate": forbids("proxy-revalidate"),
		"s-maxage":         forbids("s-maxage=60"),
		"no-cache":         forbids("no-cache"),
	}.run(t, cachedhttp.Rules{})
}

func TestATransportServesStaleForAMinuteIfItsOriginCannotBeReached(t *testing.T) {
	for header, want := range map[string]string{forMinute: "200 v1", forMinute + ", must-revalidate": "error"} {
		onRigs(t, func(g *rig) {
			g.play(step{says: header + ` | Etag: "a"`, want: "fwd 200 v1"})
			g.handle(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })
			time.Sleep(119 * sec)
			g.gets("", want)
			time.Sleep(2 * sec)
			g.gets("", "error")
		}, asTransport)
	}
}

func TestARequestsDirectivesCount(t *testing.T) {
	first := step{want: "fwd 200 v1"}
	refreshes := func(header string) []step {
		return []step{
			first,
			{
				after: 20 * sec, with: header, want: "fwd 200 v2",
				has: "Cache-Status: pages; fwd=request; fwd-status=200; stored",
			},
			{want: "hit 200 v2"},
		}
	}
	scripts{
		"no-cache":  refreshes("Cache-Control: no-cache"),
		"Pragma":    refreshes("Pragma: no-cache"),
		"max-age":   refreshes("Cache-Control: max-age=10"),
		"min-fresh": refreshes("Cache-Control: min-fresh=50"),
		"satisfied": {
			first,
			{after: 20 * sec, with: "Cache-Control: max-age=30, min-fresh=30 | Pragma: no-cache", want: "hit 200 v1"},
		},
		"max-stale": {
			first,
			{
				after: 70 * sec, with: "Cache-Control: max-stale=20, only-if-cached",
				want: "hit 200 v1", has: "Cache-Status: pages; hit; ttl=-10",
			},
			{with: "Cache-Control: max-stale=5", want: "fwd 200 v2"},
		},
		"no-store": {{with: "Cache-Control: no-store", want: "fwd 200 v1"}, {want: "fwd 200 v2"}},
	}.run(t, cachedhttp.Rules{})

	onRigs(t, func(g *rig) {
		const only = "Cache-Control: only-if-cached"
		require.Regexp(g, "^504", g.start(only).text())
		g.gets("", "200 v1")
		g.gets(only, "200 v1")
		time.Sleep(60 * sec)
		require.Regexp(g, "^504", g.start(only).text())
		require.Equal(g, 1, g.calls())
	})
}

func TestTheHeaderOfAStoredResponse(t *testing.T) {
	scripts{
		"Cache-Status": {
			{want: "fwd 200 v1", has: "Cache-Status: pages; fwd=uri-miss; fwd-status=200; stored"},
			{after: 10 * sec, want: "hit 200 v1", has: "Cache-Status: pages; hit; ttl=50"},
			{ask: "OPTIONS", want: "fwd 200 v2", has: "Cache-Status: pages; fwd=method"},
			{with: "Upgrade: websocket", want: "fwd 200 v3", has: "Cache-Status: pages; fwd=bypass"},
			{
				ask: "GET /b", says: "X-A: 1", want: "fwd 200 v4",
				has: "Cache-Status: pages; fwd=uri-miss; fwd-status=200",
			},
		},
		"an inner cache comes first": {
			{says: forMinute + " | Cache-Status: inner; hit", want: "fwd 200 v1"},
			{want: "hit 200 v1", has: "Cache-Status: inner; hit, pages; hit; ttl=60"},
			{want: "hit 200 v1", has: "Cache-Status: inner; hit, pages; hit; ttl=60"},
		},
		"hop-by-hop fields are left out": {
			{
				says: forMinute + " | Connection: x-hop | X-Hop: 1 | Keep-Alive: timeout=5" +
					" | Proxy-Authenticate: Basic | Link: a | Link: b",
				want: "fwd 200 v1",
			},
			{want: "hit 200 v1", has: "Connection: | X-Hop: | Keep-Alive: | Proxy-Authenticate: | Link: a | Link: b"},
		},
		"trailers": neverReused(forMinute + " | Trailer: X-Sum"),
	}.run(t, cachedhttp.Rules{})
}
