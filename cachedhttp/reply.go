package cachedhttp

import (
	"math"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/cached/cached/cachedhttp/internal/rfc9111"
)

// forwarded returns the Cache-Status of a request whose own fill has had a response.
func forwarded(why string, status int, stored bool) string {
	text := "fwd=" + why + "; fwd-status=" + strconv.Itoa(status)
	if stored {
		text += "; stored"
	}
	return text
}

// noteStatus adds the cache's member to Cache-Status.
func (c *Cache) noteStatus(header http.Header, status string) {
	header["Cache-Status"] = append(slices.Clip(header["Cache-Status"]), c.identifier+"; "+status)
}

// reply fills in the header with which e answers x, and returns the rest of that response. status is as in an answer.
func (x *exchange) reply(header http.Header, e *entry, status string) (code int, body []byte) {
	now := time.Now()
	e.copyTo(header)
	header["Age"] = []string{strconv.FormatInt(int64(e.Policy.Age(now)/time.Second), 10)}
	if e.Status != http.StatusNoContent {
		header["Content-Length"] = []string{strconv.Itoa(len(e.Body))}
	}
	if status == "" {
		status = "hit; ttl=" + strconv.FormatInt(int64(math.Floor(e.Policy.FreshFor(now).Seconds())), 10)
	}
	x.noteStatus(header, status)
	part := rfc9111.Select(x.method, x.selectors, e.Status, header, int64(len(e.Body)), now)
	if x.method == http.MethodHead {
		return part.Status, nil
	}
	return part.Status, part.Of(e.Body, 0)
}
