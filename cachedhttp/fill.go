package cachedhttp

import (
	"context"
	"fmt"
	"math"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/cached/cached"
	"github.com/cached/cached/internal/rfc9111"
)

// maxGroups bounds the Cache-Groups of a response that is stored, since each hit reads their records.
const maxGroups = 128

// fetched is what a filler has got from the origin.
type fetched struct {
	entry    *entry // nil unless the response is whole, and another request could have it
	storable bool
	failed   bool  // the origin has, so what is stored should stay
	tooLong  bool  // it is its body that keeps the response from being stored
	err      error // if there is no response
}

// originError is the error of a load whose origin has failed. What is stored stays.
type originError struct {
	of       *exchange
	response *entry // to share with those who wait, or nil
	old      *entry // the one that was to be validated, or nil
	cause    error  // if there is no response at all
}

func (e *originError) Error() string {
	switch {
	case e.cause != nil:
		return "the origin cannot be reached" // The cause goes to the caller, and may have the URL in it.
	case e.response != nil:
		return fmt.Sprint("the origin has answered with status ", e.response.Status)
	}
	return "the origin has failed"
}

// produce is the producer of x's entry. It returns ErrNotFound for a response that cannot be stored,
// which removes the older one, and leaves those who wait to ask the origin themselves.
func (x *exchange) produce(ctx context.Context, f filler, why string) (*entry, error) {
	old, _ := cached.Previous[*entry](ctx)
	if !x.matches(old) {
		old = nil
	}
	got := f.fill(ctx, old, why)
	switch {
	case got.err == errLeft: //nolint:errorlint // That very error.
		return nil, errLeft
	case got.failed && (!got.storable || x.useOf(old).IfOriginFails()):
		return nil, &originError{of: x, response: got.entry, old: old, cause: got.err}
	case !got.storable:
		x.passes.refuse(x, got.tooLong)
		return nil, cached.ErrNotFound
	}
	x.passes.lift(x)
	cached.Override(ctx, x.optionsFor(got.entry)...)
	return got.entry, nil
}

// optionsFor keeps e for as long as any request could use it. Each request judges for itself whether it can.
func (x *exchange) optionsFor(e *entry) []cached.Option {
	now := time.Now()
	keep := max(e.Policy.KeepFor(e.Header, now), time.Millisecond)
	if x.expire > 0 {
		keep = min(keep, x.expire)
	}
	var tags []string
	for _, group := range rfc9111.Groups(e.Header["Cache-Groups"]) {
		tags = append(tags, group, x.groupTag(x.target, group))
	}
	return []cached.Option{cached.FreshFor(max(e.Policy.FreshFor(now), 0)), cached.Expire(keep), cached.Tags(tags...)}
}

// head is a response from the origin, but for its body.
type head struct {
	status    int
	header    http.Header
	sent      http.Header // with what outer middleware added as it was sent, or nil
	requested time.Time
}

// validates reports whether the response says that old, which may be nil, is still current.
func (h *head) validates(old *entry) bool {
	return h.status == http.StatusNotModified && old != nil && len(rfc9111.Conditions(old.Header)) > 0
}

// describe returns the entry for a response to x, which has a body only if it is old's. It also says whether,
// by its header, the response may be given to another request, and whether it may be stored.
func (x *exchange) describe(h head, old *entry) (e *entry, shareable, storable bool) {
	now := time.Now()
	e = &entry{Status: h.status}
	e.Header, e.Adds = changes(x.outer, canonical(h.header))
	hasTrailers := len(e.Header["Trailer"]) > 0
	rfc9111.Trim(e.Header)
	confirmed := true
	if h.validates(old) {
		confirmed = rfc9111.Confirms(e.Header, old.Header)
		e.Status, e.Body = old.Status, old.Body
		e.Header = rfc9111.Updated(old.Header, e.Header)
		e.Adds = slices.Compact(slices.Sorted(slices.Values(slices.Concat(old.Adds, e.Adds))))
	}
	if len(e.Header["Date"]) == 0 {
		e.Header["Date"] = []string{now.UTC().Format(http.TimeFormat)}
	}
	whole := x.outer.Clone()
	e.copyTo(whole)
	e.Policy, storable = x.config.PolicyOf(e.Status, whole, h.requested, now)
	e.Strict = !e.Policy.Public || x.config.Private
	e.Vary = varyOf(whole, h.sent)
	e.Variant = x.variantFor(e)

	if x.config.Private {
		shareable = !isForOneRequest(h.header) && !isForOneRequest(whole)
	} else {
		shareable = isPublic(forSharedCache(h.header), forSharedCache(whole), forSharedCache(h.sent)) &&
			!hasToken(whole, "Cdn-Cache-Control", "private", "no-store")
	}
	shareable = shareable && e.Variant != "" && !hasTrailers && confirmed
	useful := e.Policy.KeepFor(whole, now) > 0 && len(rfc9111.Groups(whole["Cache-Groups"])) <= maxGroups
	return e, shareable, shareable && storable && useful
}

// forSharedCache returns header without a no-store that is meant for browsers alone. A private still counts.
func forSharedCache(header http.Header) http.Header {
	if !rfc9111.TargetsCaches(header) || !hasToken(header, "Cache-Control", "no-store") {
		return header
	}
	header = header.Clone()
	header["Cache-Control"] = slices.DeleteFunc(tokens(header, "Cache-Control"), func(token string) bool { return token == "no-store" })
	return header
}

// ruling are the fields that are stored even if outer middleware has set them, since the entry goes by them.
var ruling = []string{"Cache-Control", "Cache-Groups"}

// changes cuts header down to what a handler has done to outer. It returns that, and the names that it has only added values to.
func changes(outer, header http.Header) (changed http.Header, adds []string) {
	for name, given := range outer {
		switch values, kept := header[name]; {
		case !kept:
			header[name] = nil
		case slices.Contains(ruling, name):
		case slices.Equal(values, given):
			delete(header, name)
		case len(values) > len(given) && slices.Equal(values[:len(given)], given):
			header[name] = values[len(given):]
			adds = append(adds, name)
		}
	}
	if len(header["Vary"]) > 0 && len(outer["Vary"]) == 0 {
		adds = append(adds, "Vary") // Another request's outer middleware may have one.
	}
	return header, adds
}

// declaredSize returns the Content-Length in header, or -1.
func declaredSize(header http.Header) int64 {
	size, err := strconv.ParseInt(header.Get("Content-Length"), 10, 64)
	if err != nil || size < 0 {
		return -1
	}
	return size
}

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

// passed hears of the response to a request that was passed straight on. If that could have been stored, the next is looked up.
func (x *exchange) passed(status int, header http.Header) {
	if x.method == http.MethodGet && x.passes.of(x) == refused {
		if _, _, storable := x.describe(head{status: status, header: header, requested: time.Now()}, nil); storable {
			x.passes.lift(x)
		}
	}
}

// skipsCache reports whether x is passed straight on.
func (x *exchange) skipsCache() bool {
	return !x.wishes.OnlyIfCached() && (x.wishes.NoStore() || x.passes.of(x) >= refused)
}
