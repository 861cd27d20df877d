package rfc9111

import (
	"net/http"
	"slices"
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
	sharedRevalidation := sharedLifetime || (d.has("proxy-revalidate") && !c.Private)
	p = Policy{
		Received:     received,
		InitialAge:   initialAge(header["Age"], date, requested, received),
		WhileRefresh: d.seconds("stale-while-revalidate"),
		OnError:      c.StaleIfError,
		NeverStale:   d.has("no-cache") || d.has("must-revalidate") || sharedRevalidation,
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

const (
	// disconnectedFor is how long a stale response stands in for an origin that cannot be reached,
	// unless it forbids that.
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
