package cachedhttp

import (
	"net/http"
	"slices"
	"time"

	"github.com/cached/cached/internal/rfc9111"
)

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
