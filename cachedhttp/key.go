package cachedhttp

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
)

// ignored are the request headers that say nothing about the response, unless it has them in Vary.
var ignored = []string{
	// Tracing.
	"Traceparent", "Tracestate", "Baggage", "B3", "X-B3-*", "Uber-Trace-Id", "X-Ot-Span-Context", "Grpc-Trace-Bin",
	"X-Amzn-Trace-Id", "X-Cloud-Trace-Context", "X-Datadog-*", "Sentry-Trace", "Newrelic", "Elastic-Apm-Traceparent",
	// Request IDs and times.
	"X-Request-Id", "Request-Id", "X-Correlation-Id", "Correlation-Id", "Cf-Ray", "X-Amz-Cf-Id", "X-Azure-Ref",
	"Fly-Request-Id", "X-Varnish", "X-Request-Start", "X-Queue-Start",
	// The client's address.
	"X-Forwarded-For", "X-Original-Forwarded-For", "X-Real-Ip", "X-Client-Ip", "True-Client-Ip", "Cf-Connecting-Ip",
	"Fastly-Client-Ip", "Fly-Client-Ip", "Cloudfront-Viewer-Address", "X-Envoy-External-Address", "Via",
	// The client's software, and the page that it came from.
	"User-Agent", "Sec-Ch-Ua*", "Priority", "Keep-Alive", "Referer",
}

// selectors are the request headers that choose a part of a response, or none of it.
var selectors = []string{"range", "if-match", "if-none-match", "if-modified-since", "if-unmodified-since", "if-range"}

// runAlone are the request headers that make a request run alone, whatever is ignored.
var runAlone = append([]string{"authorization", "proxy-authorization", "cookie", "upgrade"}, selectors...)

// keyFunc is [Options.Key].
type keyFunc = func(*http.Request) (key string, merge bool)

// defaultKey returns the key that tells requests apart by all that is not known to be irrelevant.
func defaultKey(ignoreHeaders []string) keyFunc {
	patterns := slices.Concat(ignored, ignoreHeaders)
	for i, pattern := range patterns {
		patterns[i] = strings.ToLower(pattern)
	}
	ignore := newNames(patterns...)
	return func(r *http.Request) (string, bool) {
		if r.ContentLength != 0 || r.URL.User != nil || r.TLS != nil && len(r.TLS.PeerCertificates) > 0 {
			return "", false
		}
		if hasToken(r.Header, "Accept", "text/event-stream") {
			return "", false // While it waited for another's first event, it would miss that event.
		}
		// Outer middleware may have rewritten the URL, so both forms count.
		key := fmt.Appendf(nil, "%q %q %q %q %q %q",
			r.URL.Scheme, r.Host, r.URL.Host, r.RequestURI, r.URL.RequestURI(), r.Pattern)
		if r.TLS != nil {
			key = fmt.Appendf(key, " tls %q", r.TLS.ServerName)
		}
		for _, name := range slices.Sorted(maps.Keys(r.Header)) {
			lower, values := strings.ToLower(name), r.Header[name]
			if len(values) > 0 && slices.Contains(runAlone, lower) {
				return "", false
			}
			values = relevantValues(lower, values)
			if len(values) > 0 && !ignore.match(lower) {
				key = strconv.AppendQuote(append(key, ' '), name)
				for _, value := range values {
					key = strconv.AppendQuote(key, value)
				}
			}
		}
		return string(key), true
	}
}

// relevantValues returns the part of a header's values that the response may depend on.
func relevantValues(name string, values []string) []string {
	var ignore names
	switch name {
	case "forwarded": // It has the scheme and the host beside the addresses.
		ignore = names{prefixes: []string{"for=", "by="}}
	case "connection": // Any other item names a header that a proxy is to drop.
		ignore = names{exact: []string{"keep-alive", "close"}}
	default:
		return values
	}
	items := strings.FieldsFunc(strings.Join(values, ","), func(r rune) bool { return r == ',' || r == ';' })
	// A quoted value that holds a separator has been cut in two, and may be hiding what follows it.
	for _, item := range items {
		if strings.Count(item, `"`)%2 != 0 || strings.Contains(item, `\`) {
			return values
		}
	}
	return slices.DeleteFunc(items, func(item string) bool {
		return ignore.match(strings.ToLower(strings.TrimSpace(item)))
	})
}
