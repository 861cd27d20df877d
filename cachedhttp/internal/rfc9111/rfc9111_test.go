package rfc9111_test

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/cached/cached/cachedhttp/internal/rfc9111"
)

const longest = 1 << 31 * time.Second

var now = time.Date(2020, time.March, 1, 12, 0, 0, 0, time.UTC)

func date(d time.Duration) string { return now.Add(d).Format(http.TimeFormat) }

// fields returns the header of a text such as "Vary: Accept | Age: 1".
func fields(text string) http.Header {
	header := http.Header{}
	for field := range strings.SplitSeq(text, " | ") {
		if name, value, ok := strings.Cut(field, ":"); ok {
			header.Add(name, strings.TrimSpace(value))
		}
	}
	return header
}

func TestLifetimes(t *testing.T) {
	for header, want := range map[string]time.Duration{
		"Cache-Control: ,, max-age=007":                              7 * time.Second,
		"Cache-Control: max-age=1 | Cache-Control: max-age=2":        time.Second,
		`Cache-Control: a="\", max-age=9", max-age=1`:                time.Second,
		"Cache-Control: max-age=99999999999999999999999":             longest,
		"Cache-Control: max-age=1.5":                                 0,
		"Cache-Control: max-age=+1":                                  0,
		"Cache-Control: max-age | Expires: " + date(time.Hour):       0,
		"Expires: Sunday, 01-Mar-20 13:00:00 GMT":                    time.Hour,
		"Expires: Sunday, 01-Mar-80 13:00:00 GMT":                    0,
		"Expires: Sun Mar  1 13:00:00 2020":                          time.Hour,
		"Expires: Sun, 01 Mar 2020 13:00:00 UTC":                     0,
		"Expires: Sun, 31 Apr 2020 13:00:00 GMT":                     0,
		"Expires: Fri, 31 Dec 9999 23:59:59 GMT":                     longest,
		"Date: today | Expires: " + date(time.Hour):                  time.Hour,
		"CDN-Cache-Control: max-age=1, max-age=2;a=b":                2 * time.Second,
		"CDN-Cache-Control: public | Expires: " + date(time.Hour):    0,
		"CDN-Cache-Control: | Cache-Control: max-age=1":              time.Second,
		"CDN-Cache-Control: max-age=9, & | Cache-Control: max-age=1": time.Second,
	} {
		p, _ := rfc9111.Config{}.PolicyOf(http.StatusOK, fields(header), now, now)
		assert.Equal(t, want, p.Lifetime, header)
	}
}

func TestAPrivateCacheIgnoresWhatIsForSharedOnes(t *testing.T) {
	header := fields("Cache-Control: private, max-age=1, s-maxage=2, proxy-revalidate | CDN-Cache-Control: max-age=3")
	p, storable := rfc9111.Config{Private: true}.PolicyOf(http.StatusOK, header, now, now)
	assert.True(t, storable)
	assert.Equal(t, rfc9111.Policy{Received: now, Lifetime: time.Second}, p)
}

func TestAgeCountsTheTimeOnTheWay(t *testing.T) {
	for header, want := range map[string]time.Duration{
		"":                                    2 * time.Second,
		"Age: 10":                             12 * time.Second,
		"Age: 10, 99":                         12 * time.Second,
		"Age: -10":                            2 * time.Second,
		"Age: 10 | Date: " + date(-time.Hour): time.Hour,
		"Date: " + date(time.Hour):            2 * time.Second,
	} {
		p, _ := rfc9111.Config{}.PolicyOf(http.StatusOK, fields(header), now.Add(-2*time.Second), now)
		assert.Equal(t, want+time.Minute, p.Age(now.Add(time.Minute)), header)
		assert.Equal(t, want, p.Age(now.Add(-time.Minute)), "on a clock that is behind: %s", header)
	}
}

func TestWhichStatusesAreStored(t *testing.T) {
	for _, c := range []struct {
		status  int
		control string
		want    bool
	}{
		{200, "", true}, {410, "", true}, {302, "", false}, {302, "max-age=1", true}, {599, "max-age=1", true},
		{599, "max-age=1, must-understand", false}, {103, "max-age=1", false},
		{206, "max-age=1", false}, {304, "max-age=1", false},
	} {
		config := rfc9111.Config{FreshFor: time.Minute}
		_, got := config.PolicyOf(c.status, fields("Cache-Control: "+c.control), now, now)
		assert.Equal(t, c.want, got, "%+v", c)
	}
}

func TestA304ChangesNothingThatDescribesTheBody(t *testing.T) {
	stored := fields(`Etag: "a" | Content-Encoding: gzip | Age: 9 | Link: a | Link: b | X-Kept: 1`)
	before := stored.Clone()
	got := rfc9111.Updated(stored, fields("Content-Encoding: br | Content-Length: 0 | Link: c"))
	assert.Equal(t, fields(`Etag: "a" | Content-Encoding: gzip | Link: c | X-Kept: 1`), got)
	assert.Equal(t, before, stored)
}

func TestRanges(t *testing.T) {
	const whole = "0123456789"
	for request, want := range map[string]string{
		"Range: BYTES=2-3":                                 "23",
		"Range: bytes=-99":                                 whole,
		"Range: bytes=-0":                                  "",
		"Range: bytes=10-":                                 "",
		"Range: bytes=8-99999999999999999999":              "89",
		"Range: bytes=3-2":                                 whole,
		"Range: bytes=-":                                   whole,
		"Range: pages=2-3":                                 whole,
		`Range: bytes=2-3 | If-Range: W/"a"`:               whole,
		"Range: bytes=2-3 | If-Range: " + date(-time.Hour): "23",
		"Range: bytes=2-3 | If-Range: " + date(0):          whole,
	} {
		header := fields(`Etag: "a" | Date: ` + date(0) + " | Last-Modified: " + date(-time.Hour))
		part := rfc9111.Select(http.MethodGet, fields(request), http.StatusOK, header, 10, now)
		assert.Equal(t, want, string(part.Of([]byte(whole[:3]), 0))+string(part.Of([]byte(whole[3:]), 3)), request)
	}
}

func TestGroupsAreTheStringsOfAWellFormedList(t *testing.T) {
	assert.Equal(t, []string{"a,b", `c"`, "d"}, rfc9111.Groups([]string{`"a,b", "c\"";p=1`, `token, "d"`}))
	assert.Empty(t, rfc9111.Groups([]string{`"a", "b`}))
	assert.Empty(t, rfc9111.Groups([]string{`"é"`}))
}

func TestANameThatIsNoTokenIsQuoted(t *testing.T) {
	for name, want := range map[string]string{
		"pages": "pages", "my pages": `"my pages"`, "7": `"7"`, "a\n\"": `"a__"`,
	} {
		assert.Equal(t, want, rfc9111.Identifier(name))
	}
}
