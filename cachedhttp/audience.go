package cachedhttp

import (
	"net/http"
	"slices"
	"strings"
)

// isPrivate reports whether header marks a response as one client's own. A cookie
// from outer middleware counts too, since the body may hold its token.
func isPrivate(header http.Header) bool {
	return isForOneRequest(header) || hasToken(header, "Cache-Control", "private")
}

// isForOneRequest reports whether not even the same user's next request may get the response.
func isForOneRequest(header http.Header) bool {
	for name, values := range header {
		if strings.EqualFold(strings.TrimPrefix(name, http.TrailerPrefix), "Set-Cookie") && len(values) > 0 {
			return true
		}
	}
	return hasToken(header, "Vary", "*") || hasToken(header, "Cache-Control", "no-store")
}

// audience is whom the headers of one response, taken together, say that it is for.
type audience struct {
	private bool
	perUser bool // it varies on credentials
	public  bool
}

func (a *audience) add(header http.Header) {
	a.private = a.private || isPrivate(header)
	a.perUser = a.perUser || hasToken(header, "Vary", "cookie", "authorization")
	a.public = a.public || hasToken(header, "Cache-Control", "public")
}

// isAnyone reports whether any client may have the response.
//
// Two new visitors match in having no cookie, and yet session middleware may be about to give
// each their own, out of sight behind a buffer. Its Vary is then the only sign.
func (a *audience) isAnyone() bool { return !a.private && (a.public || !a.perUser) }

// isPublic reports whether a response with all of these headers is for any client.
func isPublic(headers ...http.Header) bool {
	var a audience
	for _, header := range headers {
		a.add(header)
	}
	return a.isAnyone()
}

var securityPolicies = []string{"Content-Security-Policy", "Content-Security-Policy-Report-Only"}

// varyOf returns the request headers that a response varies on,
// by its own header and those that outer middleware gave it.
func varyOf(own http.Header, outer ...http.Header) []string {
	vary := tokens(own, "Vary")
	for _, header := range outer {
		vary = append(vary, tokens(header, "Vary")...)
	}
	if len(tokens(own, "Content-Encoding")) > 0 {
		vary = append(vary, "accept-encoding")
	}
	slices.Sort(vary)
	return slices.Compact(vary)
}
