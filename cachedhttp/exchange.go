package cachedhttp

import (
	"context"
	"net/http"
	"net/url"
	"strconv"
	"sync"
	"time"

	"github.com/cached/cached/cachedhttp/internal/rfc9111"
)

// credentials are the request headers that Rules.Private keeps responses apart by.
var credentials = []string{"Authorization", "Proxy-Authorization", "Cookie"}

// forwarding are the request headers that stand for a part of the URL. Any response may have them in its links.
var forwarding = []string{
	"X-Forwarded-Host", "X-Forwarded-Proto", "X-Forwarded-Scheme", "X-Forwarded-Port", "X-Forwarded-Prefix",
	"X-Original-Url", "X-Rewrite-Url", "X-Host",
}

// exchange is one GET or HEAD request. Loads use it on their own goroutines,
// even after the request has ended, so it shares no memory with that and never changes.
type exchange struct {
	*frontend
	method     string
	request    *http.Request // without its conditions and range
	selectors  http.Header   // those; nil if it has none
	outer      http.Header   // what outer middleware has put in its response
	directives rfc9111.RequestDirectives
	start      time.Time

	target *url.URL
	tag    string // of that
	key    string // of its URL's first variant
	// mergeKey is the same for requests that OnDemand would merge. It is "" for all that it would not.
	mergeKey func() string
}

// canUseCache reports whether a GET or HEAD request can be answered by a cache at all.
func canUseCache(r *http.Request) bool {
	for _, name := range []string{"Upgrade", "If-Match", "If-Unmodified-Since"} {
		if len(r.Header[name]) > 0 {
			return false
		}
	}
	return r.ContentLength == 0 && !hasToken(r.Header, "Accept", "text/event-stream")
}

func (f *frontend) newExchange(r *http.Request, target *url.URL, outer http.Header) *exchange {
	x := &exchange{frontend: f, method: r.Method, outer: canonical(outer), start: time.Now(), target: new(*target)}
	x.request = r.WithContext(context.Background())
	x.request.URL = new(*r.URL)
	x.request.Header = canonical(r.Header)
	x.directives = rfc9111.ParseRequest(x.request.Header)
	for name, values := range x.request.Header {
		if name == "Range" || name == "If-Range" || name == "If-None-Match" || name == "If-Modified-Since" {
			if x.selectors == nil {
				x.selectors = http.Header{}
			}
			x.selectors[name] = values
			delete(x.request.Header, name)
		}
	}
	// Outer middleware may have rewritten the URL, so both forms count.
	parts := []string{f.name, target.Scheme, target.Host, r.Host, target.RequestURI(), r.URL.RequestURI()}
	if f.config.Private {
		parts = append(parts, r.URL.User.String())
		for _, name := range credentials {
			parts = appendField(parts, x.request.Header, name)
		}
	}
	x.tag = f.urlTag(target)
	x.key = digest(parts...)
	x.mergeKey = sync.OnceValue(x.computeMergeKey)
	return x
}

func appendField(parts []string, header http.Header, name string) []string {
	value, present := rfc9111.Selecting(header, name)
	return append(parts, name, strconv.FormatBool(present), value)
}

func (x *exchange) computeMergeKey() string {
	r := x.request.Clone(context.Background())
	if languages, present := rfc9111.Selecting(r.Header, "Accept-Language"); present {
		r.Header.Set("Accept-Language", languages)
	}
	if x.config.Private { // The key has the credentials already.
		r.URL.User = nil
		for _, name := range credentials {
			delete(r.Header, name)
		}
	}
	key, merge := x.mergeKeyOf(r)
	if !merge {
		return ""
	}
	return digest(key)
}

// variantFor returns all that x has in whatever e varies on.
func (x *exchange) variantFor(e *entry) string {
	if e.Strict && x.mergeKey() == "" {
		return "" // No strict entry is for such a request, so they all look in the same place.
	}
	parts := make([]string, 0, 16)
	if e.Strict {
		parts = append(parts, x.mergeKey())
	}
	for _, name := range e.Vary {
		parts = appendField(parts, x.request.Header, name)
	}
	for _, name := range forwarding {
		if len(x.request.Header[name]) > 0 {
			parts = appendField(parts, x.request.Header, name)
		}
	}
	if lines := x.request.Header["Forwarded"]; len(lines) > 0 {
		parts = append(parts, relevantValues("forwarded", lines)...)
	}
	for _, name := range securityPolicies { // One that differs between requests has a nonce, which the body repeats.
		parts = append(parts, x.outer[name]...)
	}
	return digest(parts...)
}

// matches reports whether e, which may be nil, is a response for x.
func (x *exchange) matches(e *entry) bool {
	if e == nil || e.Variant == "" || x.variantFor(e) != e.Variant {
		return false
	}
	return len(x.outer) == 0 || isPublic(forSharedCache(e.Header), x.outer)
}

// useOf returns how x may use e, which may be nil, now.
func (x *exchange) useOf(e *entry) rfc9111.Use {
	if e == nil {
		return rfc9111.AfterValidation
	}
	return e.Policy.UseFor(x.directives, time.Now())
}

// fillRequest returns the request to send for x. It asks whether old, which may be nil, is still current.
func (x *exchange) fillRequest(ctx context.Context, old *entry) *http.Request {
	r := x.request.Clone(ctx)
	if old != nil {
		for name, values := range rfc9111.Conditions(old.Header) {
			r.Header[name] = values
		}
	}
	return r
}
