package rfc9111

import (
	"net/http"
	"slices"
	"strings"
	"time"
)

// Config is what a cache adds to the RFCs.
type Config struct {
	Private      bool          // it is one user's, and not a shared one
	FreshFor     time.Duration // for a response that names no lifetime; 0 if that is not stored
	StaleIfError time.Duration // for a response that names none
}

// Policy is how a response may be reused.
type Policy struct {
	Received     time.Time
	InitialAge   time.Duration // when it was received
	Lifetime     time.Duration
	WhileRefresh time.Duration // stale-while-revalidate
	OnError      time.Duration // stale-if-error
	NeverStale   bool          // it forbids any use once it is stale
	Public       bool          // it says that it is for any client
}

// plainStatuses may be stored with a lifetime that the response does not name.
var plainStatuses = []int{200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501}

// PolicyOf returns the policy of a response to a GET, and whether that may be stored.
// It leaves to its caller whether the request's credentials rule that out.
func (c Config) PolicyOf(status int, header http.Header, requested, received time.Time) (p Policy, storable bool) {
	general := parseDirectives(header["Cache-Control"])
	d, expires := general, header["Expires"]
	if targeted := parseTargeted(header["Cdn-Cache-Control"]); targeted != nil && !c.Private {
		d, expires = targeted, nil
	}
	sharedLifetime := d.has("s-maxage") && !c.Private
	date, dated := parseDate(header["Date"], received)
	if !dated {
		date = received
	}
	p = Policy{
		Received:     received,
		InitialAge:   initialAge(header["Age"], date, requested, received),
		WhileRefresh: d.seconds("stale-while-revalidate"),
		OnError:      c.StaleIfError,
		NeverStale:   d.has("no-cache") || d.has("must-revalidate") || sharedLifetime || (d.has("proxy-revalidate") && !c.Private),
		Public:       d.has("public") || general.has("public") || sharedLifetime,
	}
	if d.has("stale-if-error") {
		p.OnError = d.seconds("stale-if-error")
	}
	plain := slices.Contains(plainStatuses, status)
	storable = true
	switch {
	case d.has("no-cache"):
		storable = plain || d.has("max-age") || sharedLifetime || len(expires) > 0
	case sharedLifetime:
		p.Lifetime = d.seconds("s-maxage")
	case d.has("max-age"):
		p.Lifetime = d.seconds("max-age")
	case len(expires) > 0:
		if at, ok := parseDate(expires, received); ok {
			p.Lifetime = min(max(at.Sub(date), 0), maxSeconds*time.Second)
		}
	default:
		p.Lifetime = min(c.FreshFor, maxSeconds*time.Second)
		storable = plain && (c.FreshFor > 0 || (c.Private && len(Conditions(header)) > 0))
	}
	return p, storable && c.allows(status, d)
}

func (c Config) allows(status int, d directives) bool {
	switch {
	case status < 200, status == http.StatusPartialContent, status == http.StatusNotModified:
		return false
	case d.has("must-understand") && http.StatusText(status) == "":
		return false
	}
	return !d.has("no-store") && (c.Private || !d.has("private"))
}

func initialAge(lines []string, date, requested, received time.Time) time.Duration {
	var age time.Duration
	for first := range items(lines) {
		age, _ = parseSeconds(first) // One that is malformed is ignored.
		break
	}
	apparent := min(received.Sub(date), maxSeconds*time.Second).Truncate(time.Second) // A date has no finer grain.
	return max(apparent, age+max(received.Sub(requested), 0))
}

// Age returns the response's age at a time.
func (p *Policy) Age(now time.Time) time.Duration { return p.InitialAge + max(now.Sub(p.Received), 0) }

// FreshFor returns how long the response stays fresh from now. It is not positive once that is stale.
func (p *Policy) FreshFor(now time.Time) time.Duration { return p.Lifetime - p.Age(now) }

// Wishes are a request's directives.
type Wishes struct{ directives }

// WishesOf returns those of a request with this header.
func WishesOf(header http.Header) Wishes {
	if len(header["Cache-Control"]) > 0 {
		return Wishes{parseDirectives(header["Cache-Control"])}
	}
	for item := range items(header["Pragma"]) {
		if strings.EqualFold(item, "no-cache") {
			return Wishes{directives{"no-cache": ""}}
		}
	}
	return Wishes{}
}

// NoStore reports whether no part of the exchange may be stored.
func (w Wishes) NoStore() bool { return w.has("no-store") }

// OnlyIfCached reports whether the origin must not be asked.
func (w Wishes) OnlyIfCached() bool { return w.has("only-if-cached") }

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

// UseFor returns how the response may answer a request with these wishes now.
func (p *Policy) UseFor(w Wishes, now time.Time) Use {
	left := p.FreshFor(now)
	tooOld := w.has("max-age") && p.Age(now) >= w.seconds("max-age")
	tooNear := w.has("min-fresh") && left < w.seconds("min-fresh")
	wanted := !tooOld && !tooNear
	acceptsStale := w.has("max-stale") && (w.directives["max-stale"] == "" || -left <= w.seconds("max-stale"))
	switch {
	case w.has("no-cache"), left <= 0 && p.NeverStale:
		return AfterValidation
	case wanted && left > 0:
		return AsItIs
	case wanted && -left < p.WhileRefresh:
		return WhileRefreshing
	case wanted && acceptsStale:
		return AsItIs
	case -left < max(p.OnError, w.seconds("stale-if-error")):
		return ForErrors
	case wanted && -left < disconnectedFor:
		return ForDisconnection
	}
	return AfterValidation
}

const (
	// disconnectedFor is how long a stale response stands in for an origin that cannot be reached, unless it forbids that.
	disconnectedFor = time.Minute
	// validatedFor is how long a stale response is kept to be validated.
	validatedFor = 24 * time.Hour
)

// KeepFor returns how long from now the response with this header is of any use. It is not positive if it is of none.
func (p *Policy) KeepFor(header http.Header, now time.Time) time.Duration {
	var stale time.Duration
	if !p.NeverStale {
		stale = min(max(p.WhileRefresh, p.OnError), maxSeconds*time.Second)
	}
	if !p.NeverStale && p.FreshFor(now) > 0 {
		stale = max(stale, disconnectedFor)
	}
	if len(Conditions(header)) > 0 {
		return max(p.FreshFor(now), 0) + max(stale, validatedFor)
	}
	return p.FreshFor(now) + stale
}

// IsError reports whether a response with this status is one that stale-if-error covers.
func IsError(status int) bool { return status == 500 || (status >= 502 && status <= 504) }
