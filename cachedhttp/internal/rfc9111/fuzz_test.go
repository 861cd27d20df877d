package rfc9111_test

import (
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cached/cached/cachedhttp/internal/rfc9111"
)

func FuzzPolicy(f *testing.F) {
	f.Add("max-age=60, stale-if-error=9", "", "5", date(0), date(time.Hour), "max-stale=5", false)
	f.Add(`no-cache="a, b", s-maxage="99999999999"`, "max-age=1;a=(1 2)",
		"1, 2", "Sunday, 06-Nov-94 08:49:37 GMT", "0", "min-fresh=1", true)
	f.Add("public", "", "99999999999", "Mon, 01 Jan 0001 00:00:00 GMT", "Fri Dec 31 23:59:59 9999", "max-age=0", false)
	f.Fuzz(func(t *testing.T, control, targeted, age, dated, expires, wishes string, private bool) {
		header := http.Header{
			"Cache-Control": {control}, "Cdn-Cache-Control": {targeted},
			"Age": {age}, "Date": {dated}, "Expires": {expires},
		}
		config := rfc9111.Config{Private: private}
		p, _ := config.PolicyOf(http.StatusOK, header, now, now)
		for _, d := range []time.Duration{p.InitialAge, p.Lifetime, p.WhileRefresh, p.OnError} {
			require.True(t, d >= 0 && d <= longest, "%+v", p)
		}
		require.GreaterOrEqual(t, p.KeepFor(header, now), p.FreshFor(now))

		w := rfc9111.ParseRequest(http.Header{"Cache-Control": {wishes}})
		require.LessOrEqual(t, p.UseFor(w, now), p.UseFor(w, now.Add(time.Hour)), "it has got better with age")
		if p.NeverStale {
			require.Equal(t, rfc9111.AfterValidation, p.UseFor(w, now.Add(p.Lifetime)))
		}

		_, storable := config.PolicyOf(http.StatusOK, http.Header{"Cache-Control": {control, "no-store"}}, now, now)
		require.True(t, !storable || strings.Contains(strings.ToLower(control), "must-understand"),
			"no-store is hidden")
	})
}

func FuzzSelect(f *testing.F) {
	f.Add("bytes=1-2", `"a"`, `W/"b", "c"`, date(0), uint16(10))
	f.Add("bytes=-99999999999999999999", date(-time.Hour), "", "", uint16(1))
	f.Fuzz(func(t *testing.T, wanted, ifRange, ifNoneMatch, since string, size uint16) {
		request := http.Header{}
		for name, value := range map[string]string{
			"Range": wanted, "If-Range": ifRange, "If-None-Match": ifNoneMatch, "If-Modified-Since": since,
		} {
			if value != "" {
				request.Set(name, value)
			}
		}
		header := http.Header{"Etag": {`"a"`}, "Last-Modified": {date(-time.Hour)}}
		part := rfc9111.Select(http.MethodGet, request, http.StatusOK, header, int64(size), now)
		got := len(part.Of(make([]byte, size), 0))
		switch part.Status {
		case http.StatusOK:
			require.EqualValues(t, size, got)
		case http.StatusPartialContent:
			require.Positive(t, got)
			require.Equal(t, strconv.Itoa(got), header.Get("Content-Length"))
			require.Equal(t, fmt.Sprintf("bytes %d-%d/%d", part.From, part.From+int64(got)-1, size),
				header.Get("Content-Range"))
		default:
			require.Contains(t, []int{http.StatusNotModified, http.StatusRequestedRangeNotSatisfiable}, part.Status)
			require.Zero(t, got)
		}
	})
}

func FuzzStructuredFields(f *testing.F) {
	f.Add(`"a", "b\"c";p=1, token, ("d")`)
	f.Add("pages")
	f.Fuzz(func(t *testing.T, text string) {
		groups := rfc9111.Groups([]string{text})
		var quoted []string
		for _, group := range groups {
			quoted = append(quoted, strconv.Quote(group))
		}
		require.Equal(t, groups, rfc9111.Groups([]string{strings.Join(quoted, ", ")}))

		// A list with a malformed member has no groups.
		member := rfc9111.Identifier(text) + "; hit"
		require.Contains(t, rfc9111.Groups([]string{member + `, "next"`}), "next")
	})
}
