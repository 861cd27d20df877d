package cachedhttp

import (
	"net/http"
	"slices"
	"time"

	"github.com/cached/cached/cachedhttp/internal/rfc9111"
)

// head is a response from the origin, but for its body.
type head struct {
	status    int
	header    http.Header
	requested time.Time
}

// validates reports whether the response says that old, which may be nil, is still current.
func (h *head) validates(old *entry) bool {
	return h.status == http.StatusNotModified && old != nil && len(rfc9111.Conditions(old.Header)) > 0
}

// description is what the head of a response says about reusing it.
type description struct {
	entry    *entry // it has a body only if that is the validated entry's
	audience audience
	complete bool // no trailers follow, and a 304 is about the validated entry
	useful   bool // its status and its lifetime make it worth storing
}

// shareable reports whether the response may be given to another request.
func (d *description) shareable() bool {
	return d.complete && d.entry.Variant != "" && d.audience.isAnyone()
}

func (d *description) storable() bool { return d.shareable() && d.useful }

// describe reads the head of a response to x. old is the entry that the request validates, or nil.
func (x *exchange) describe(h head, old *entry) description {
	now := time.Now()
	e := &entry{Status: h.status}
	e.Header, e.Adds = changes(x.outer, canonical(h.header))
	d := description{entry: e, complete: len(e.Header["Trailer"]) == 0}
	rfc9111.Trim(e.Header)
	if h.validates(old) {
		d.complete = d.complete && rfc9111.Confirms(e.Header, old.Header)
		e.Status, e.Body = old.Status, old.Body
		e.Header = rfc9111.Updated(old.Header, e.Header)
		e.Adds = union(old.Adds, e.Adds)
	}
	if len(e.Header["Date"]) == 0 {
		e.Header["Date"] = []string{now.UTC().Format(http.TimeFormat)}
	}
	whole := x.outer.Clone()
	e.copyTo(whole)
	policy, allowed := x.config.PolicyOf(e.Status, whole, h.requested, now)
	e.Policy = policy
	e.Strict = !policy.Public || x.config.Private
	e.Vary = varyOf(whole)
	e.Variant = x.variantFor(e)

	d.useful = allowed && policy.KeepFor(whole, now) > 0 && len(rfc9111.Groups(whole["Cache-Groups"])) <= maxGroups
	if x.config.Private {
		d.audience.private = isForOneRequest(h.header) || isForOneRequest(whole)
	} else {
		d.audience.private = hasToken(whole, "Cdn-Cache-Control", "private", "no-store")
		d.audience.add(forSharedCache(h.header))
		d.audience.add(forSharedCache(whole))
	}
	return d
}

// addSent takes account of what outer middleware added to the header as it was sent.
func (x *exchange) addSent(d *description, sent http.Header) {
	d.audience.add(forSharedCache(sent))
	if vary := tokens(sent, "Vary"); len(vary) > 0 {
		d.entry.Vary = union(d.entry.Vary, vary)
		d.entry.Variant = x.variantFor(d.entry)
	}
}

// union returns the strings of both lists, sorted, and each once.
func union(a, b []string) []string {
	all := slices.Concat(a, b)
	slices.Sort(all)
	return slices.Compact(all)
}

// forSharedCache returns header without a no-store that is meant for browsers alone. A private still counts.
func forSharedCache(header http.Header) http.Header {
	if !rfc9111.TargetsCaches(header) || !hasToken(header, "Cache-Control", "no-store") {
		return header
	}
	header = header.Clone()
	isNoStore := func(token string) bool { return token == "no-store" }
	header["Cache-Control"] = slices.DeleteFunc(tokens(header, "Cache-Control"), isNoStore)
	return header
}

// alwaysStored are the fields that are stored even if outer middleware has set them, since the entry goes by them.
var alwaysStored = []string{"Cache-Control", "Cache-Groups"}

// changes cuts header down to what a handler has done to outer.
// It returns that, and the names that it has only added values to.
func changes(outer, header http.Header) (changed http.Header, adds []string) {
	for name, given := range outer {
		switch values, kept := header[name]; {
		case !kept:
			header[name] = nil
		case slices.Contains(alwaysStored, name):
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
