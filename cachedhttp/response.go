package cachedhttp

import (
	"fmt"
	"net/http"
	"slices"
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
	implied   bool        // the status is, by a write; it stays so, since wrappers may sniff the body first
	body      []byte
	flushed   bool // The first flush decides what is sniffed, and whether trailers can follow.
	flushedAt int
	pattern   string   // the route that a ServeMux chose
	variants  sync.Map // the outcomes for those who waited for it and did not match its Vary
}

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

// variant returns what request has in the headers that r varies on, and whether r's own request had the same.
func (r *response) variant(request, outer http.Header) (variant string, same bool) {
	vary := varyOf(r.head, r.sent, outer)
	switch r.status {
	case http.StatusPartialContent, http.StatusNotModified,
		http.StatusPreconditionFailed, http.StatusRequestedRangeNotSatisfiable:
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
	applyChanges(w.Header(), r.outer, r.head)
	if r.flushed {
		r.begin(w, r.body[:r.flushedAt])
		_ = http.NewResponseController(w).Flush() // A writer that cannot flush did not for the first client either.
		_, _ = w.Write(r.body[r.flushedAt:])
	} else {
		r.begin(w, r.body)
	}
	applyChanges(w.Header(), r.head, r.tail)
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
