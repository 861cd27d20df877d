package cachedhttp

import (
	"net/http"
	"slices"
	"strings"
)

// response is what a handler wrote. It never changes once it is shared.
type response struct {
	request http.Header
	outer   http.Header // before the handler ran
	head    http.Header // when it chose the status
	tail    http.Header // when it ended, with any trailers
	status  int         // 0 if it wrote nothing
	implied bool        // by its first write. It is left so, since wrappers may sniff the body before they send the status.
	body    []byte
	vary    []string // with what outer middleware added as it was sent
	pattern string   // the route that a ServeMux chose
}

// isPublic reports whether a response with header is for any client. A cookie
// from outer middleware counts too, since the body may hold its token.
func isPublic(header http.Header) bool {
	for name, values := range header {
		if strings.EqualFold(strings.TrimPrefix(name, http.TrailerPrefix), "Set-Cookie") && len(values) > 0 {
			return false
		}
	}
	return !slices.Contains(tokens(header, "Vary"), "*") &&
		!slices.ContainsFunc(tokens(header, "Cache-Control"), func(token string) bool { return token == "private" || token == "no-store" })
}

// suits reports whether r answers request, whose own outer middleware has set outer.
func (r *response) suits(request *http.Request, outer http.Header) bool {
	if !isPublic(outer) {
		return false
	}
	vary := slices.Concat(r.vary, tokens(outer, "Vary"))
	if len(tokens(r.head, "Content-Encoding")) > 0 {
		vary = append(vary, "Accept-Encoding")
	}
	switch r.status {
	case http.StatusPartialContent, http.StatusNotModified, http.StatusPreconditionFailed, http.StatusRequestedRangeNotSatisfiable:
		vary = append(vary, selectors...)
	}
	for _, name := range vary {
		if !slices.Equal(request.Header.Values(name), r.request.Values(name)) {
			return false
		}
	}
	// Of a header that it found empty, nobody can tell whether the handler would set it or add to it.
	for name := range r.head {
		if len(r.outer[name]) == 0 && len(outer[name]) > 0 {
			return false
		}
	}
	return true
}

func (r *response) replay(w http.ResponseWriter) {
	carry(w.Header(), r.outer, r.head)
	r.begin(w, r.body)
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

// tokens returns the items of a list header in lower case, without their arguments.
// It finds the header however a handler has spelled it in the map.
func tokens(header http.Header, name string) (tokens []string) {
	for key, values := range header {
		if !strings.EqualFold(key, name) {
			continue
		}
		for item := range strings.SplitSeq(strings.Join(values, ","), ",") {
			token, _, _ := strings.Cut(item, "=")
			tokens = append(tokens, strings.Fields(strings.ToLower(strings.ReplaceAll(token, ";", " ")))...)
		}
	}
	return tokens
}
