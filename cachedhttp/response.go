package cachedhttp

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
)

// response is what a handler wrote. But for variants, it never changes once it is shared.
type response struct {
	request   http.Header
	outer     http.Header // before the handler ran
	head      http.Header // when it chose the status
	sent      http.Header // with what outer middleware added as it was sent
	tail      http.Header // when it ended, with any trailers
	status    int         // 0 if it wrote nothing
	implied   bool        // by its first write. It is left so, since wrappers may sniff the body before they send the status.
	body      []byte
	flushed   bool // The first flush decides what is sniffed, and whether trailers can follow.
	flushedAt int
	pattern   string   // the route that a ServeMux chose
	variants  sync.Map // the outcomes for those who waited for it and did not match its Vary
}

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

// fits reports whether r may be replayed to a request whose own outer middleware has set outer.
func (r *response) fits(outer http.Header) bool {
	// Of a header that it found empty, nobody can tell whether the handler would set it or add to it.
	for name := range r.head {
		if len(r.outer[name]) == 0 && len(outer[name]) > 0 {
			return false
		}
	}
	// A policy that differs between requests has a nonce, which the body repeats.
	for _, name := range securityPolicies {
		if !slices.Equal(r.outer[name], outer[name]) {
			return false
		}
	}
	return isPublic(r.head, r.sent, outer)
}

// varyOf returns the request headers that a response varies on, by its own header and those that outer middleware gave it.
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

// variant returns what request has in the headers that r varies on, and whether r's own request had the same.
func (r *response) variant(request, outer http.Header) (variant string, same bool) {
	vary := varyOf(r.head, r.sent, outer)
	switch r.status {
	case http.StatusPartialContent, http.StatusNotModified, http.StatusPreconditionFailed, http.StatusRequestedRangeNotSatisfiable:
		vary = append(vary, selectors...)
	}
	var key []byte
	same = true
	for _, name := range vary {
		key = fmt.Appendf(key, "%q%q", name, request.Values(name))
		same = same && slices.Equal(request.Values(name), r.request.Values(name))
	}
	return string(key), same
}

func (r *response) replay(w http.ResponseWriter) {
	carry(w.Header(), r.outer, r.head)
	if r.flushed {
		r.begin(w, r.body[:r.flushedAt])
		_ = http.NewResponseController(w).Flush() // A writer that cannot flush did not for the first client either.
		_, _ = w.Write(r.body[r.flushedAt:])
	} else {
		r.begin(w, r.body)
	}
	carry(w.Header(), r.head, r.tail)
}

// begin sends the status and the start of the body. A write fails only for a client that has gone.
func (r *response) begin(w http.ResponseWriter, body []byte) {
	if r.status != 0 && !r.implied {
		w.WriteHeader(r.status)
	}
	if len(body) > 0 || r.implied {
		_, _ = w.Write(body)
	}
}

// carry makes the changes to header that lead from one state to another.
func carry(header, from, to http.Header) {
	for name := range from {
		if _, kept := to[name]; !kept {
			delete(header, name)
		}
	}
	for name, values := range to {
		switch old, had := from[name]; {
		case had && slices.Equal(old, values):
		case len(old) > 0 && len(values) > len(old) && slices.Equal(old, values[:len(old)]):
			header[name] = slices.Concat(header[name], values[len(old):])
		default:
			header[name] = slices.Clone(values)
		}
	}
}

// withTrailers returns a copy of head with the trailers that tail has.
func withTrailers(head, tail http.Header) http.Header {
	all, declared := head.Clone(), tokens(head, "Trailer")
	for name, values := range tail {
		if strings.HasPrefix(name, http.TrailerPrefix) || slices.Contains(declared, strings.ToLower(name)) {
			all[name] = slices.Clone(values)
		}
	}
	return all
}

func hasToken(header http.Header, name string, wanted ...string) bool {
	return slices.ContainsFunc(tokens(header, name), func(token string) bool { return slices.Contains(wanted, token) })
}

// tokens returns the items of a list header in lower case, without their arguments.
// It finds the header however a handler has spelled it in the map.
func tokens(header http.Header, name string) (tokens []string) {
	for key, values := range header {
		if !strings.EqualFold(key, name) {
			continue
		}
		for item := range strings.FieldsFuncSeq(strings.Join(values, ","), separates) {
			if token, _, _ := strings.Cut(item, "="); token != "" {
				tokens = append(tokens, strings.ToLower(token))
			}
		}
	}
	return tokens
}

// separates includes what a handler may write for a comma by mistake, so that no "private" is overlooked.
func separates(r rune) bool { return r == ',' || r == ';' || r == ' ' || r == '\t' }
