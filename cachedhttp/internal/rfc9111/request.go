package rfc9111

import (
	"net/http"
	"strings"
	"time"
)

// RequestDirectives are what a request asks of a cache.
type RequestDirectives struct{ directives }

// ParseRequest returns the directives of a request with this header.
func ParseRequest(header http.Header) RequestDirectives {
	if len(header["Cache-Control"]) > 0 {
		return RequestDirectives{parseDirectives(header["Cache-Control"])}
	}
	for item := range items(header["Pragma"]) {
		if strings.EqualFold(item, "no-cache") {
			return RequestDirectives{directives{"no-cache": ""}}
		}
	}
	return RequestDirectives{}
}

// NoStore reports whether no part of the exchange may be stored.
func (r RequestDirectives) NoStore() bool { return r.has("no-store") }

// OnlyIfCached reports whether the origin must not be asked.
func (r RequestDirectives) OnlyIfCached() bool { return r.has("only-if-cached") }

// Use is how a stored response may answer a request.
type Use uint8

// The uses, from the best.
const (
	AsItIs Use = iota
	WhileRefreshing
	ForErrors        // if the origin fails
	ForDisconnection // if the origin cannot be reached
	AfterValidation
)

// WithoutValidation reports whether the response can be given at once.
func (u Use) WithoutValidation() bool { return u <= WhileRefreshing }

// IfOriginFails reports whether it can stand in for an error.
func (u Use) IfOriginFails() bool { return u <= ForErrors }

// IfDisconnected reports whether it can stand in for no response at all.
func (u Use) IfDisconnected() bool { return u <= ForDisconnection }

// UseFor returns how the response may answer a request with these directives now.
func (p *Policy) UseFor(r RequestDirectives, now time.Time) Use {
	left := p.FreshFor(now)
	tooOld := r.has("max-age") && p.Age(now) >= r.seconds("max-age")
	expiresTooSoon := r.has("min-fresh") && left < r.seconds("min-fresh")
	wanted := !tooOld && !expiresTooSoon
	acceptsStale := r.has("max-stale") && (r.directives["max-stale"] == "" || -left <= r.seconds("max-stale"))
	switch {
	case r.has("no-cache"), left <= 0 && p.NeverStale:
		return AfterValidation
	case wanted && left > 0:
		return AsItIs
	case wanted && -left < p.WhileRefresh:
		return WhileRefreshing
	case wanted && acceptsStale:
		return AsItIs
	case -left < max(p.OnError, r.seconds("stale-if-error")):
		return ForErrors
	case wanted && -left < disconnectedFor:
		return ForDisconnection
	}
	return AfterValidation
}
