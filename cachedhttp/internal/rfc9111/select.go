package rfc9111

import (
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"
)

// maxOffset is past the end of any body.
const maxOffset = 1 << 56

// Part is what a request gets of a response: a status, and the bytes of the body from From up to To.
type Part struct {
	Status   int
	From, To int64
}

// Select applies a request's conditions and range to a response, whose
// header it changes to go with the result. size is that of the body, or -1 if it is not known.
func Select(method string, request http.Header, status int, header http.Header, size int64, now time.Time) Part {
	if status/100 == 2 && notModified(request, header, now) {
		for _, name := range []string{"Content-Length", "Content-Type", "Content-Encoding", "Content-Language"} {
			delete(header, name)
		}
		return Part{Status: http.StatusNotModified}
	}
	whole := Part{Status: status, To: maxOffset}
	if method != http.MethodGet || status != http.StatusOK || size <= 0 || !rangeApplies(request, header, now) {
		return whole
	}
	from, to, ok := parseRange(request["Range"][0], size)
	switch {
	case !ok:
		return whole
	case from >= to:
		delete(header, "Content-Encoding")
		header.Set("Cache-Control", "no-store") // The rest of the header is the whole response's.
		header.Set("Content-Range", fmt.Sprintf("bytes */%d", size))
		header.Set("Content-Length", "0")
		return Part{Status: http.StatusRequestedRangeNotSatisfiable}
	}
	header.Set("Content-Range", fmt.Sprintf("bytes %d-%d/%d", from, to-1, size))
	header.Set("Content-Length", strconv.FormatInt(to-from, 10))
	return Part{Status: http.StatusPartialContent, From: from, To: to}
}

// Of returns those of the bytes, which start at an offset of the body, that are in p.
func (p Part) Of(bytes []byte, offset int64) []byte {
	within := func(at int64) int64 { return min(max(at-offset, 0), int64(len(bytes))) }
	return bytes[within(p.From):within(p.To)]
}

func notModified(request, header http.Header, now time.Time) bool {
	if wanted := request["If-None-Match"]; len(wanted) > 0 {
		own := strings.TrimPrefix(header.Get("Etag"), "W/")
		for tag := range items(wanted) {
			if tag == "*" || (own != "" && strings.TrimPrefix(tag, "W/") == own) {
				return true
			}
		}
		return false
	}
	since, ok := parseDate(request["If-Modified-Since"], now)
	if !ok {
		return false
	}
	modified, ok := parseDate(header["Last-Modified"], now)
	if !ok {
		modified, ok = parseDate(header["Date"], now)
	}
	return ok && !modified.After(since)
}

// rangeApplies reports whether the request has a range, and its If-Range, if any, names this very body.
func rangeApplies(request, header http.Header, now time.Time) bool {
	condition := request["If-Range"]
	switch {
	case len(request["Range"]) != 1:
		return false
	case len(condition) == 0:
		return true
	case strings.HasPrefix(condition[0], `"`):
		return condition[0] == header.Get("Etag")
	}
	wanted, isDate := parseDate(condition, now)
	modified, known := parseDate(header["Last-Modified"], now)
	date, dated := parseDate(header["Date"], now)
	return isDate && known && wanted.Equal(modified) && (!dated || date.After(modified))
}

// parseRange reads one range of a body. It is empty if it cannot be satisfied.
func parseRange(text string, size int64) (from, to int64, ok bool) {
	unit, spec, _ := strings.Cut(text, "=")
	firstText, lastText, dashed := strings.Cut(strings.Trim(spec, " \t"), "-")
	first, hasFirst := parseDigits(firstText, maxOffset)
	last, hasLast := parseDigits(lastText, maxOffset)
	switch {
	case !dashed || !strings.EqualFold(unit, "bytes"):
		return 0, 0, false
	case firstText == "":
		return max(size-last, 0), size, hasLast
	case lastText == "":
		return first, size, hasFirst
	}
	return first, min(last+1, size), hasFirst && hasLast && first <= last
}
