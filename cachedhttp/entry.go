package cachedhttp

import (
	"bytes"
	"net/http"
	"slices"

	"github.com/cached/cached/cachedhttp/internal/rfc9111"
)

// entry is a response as it is stored. It never changes once it is shared.
type entry struct {
	Status int
	Header http.Header // without what outer middleware had set; a name with no values is one that the handler removed
	Adds   []string    // the names whose values go after those of outer middleware
	Body   []byte
	Policy rfc9111.Policy

	// These say which requests it is for.
	Strict  bool // only those that OnDemand would merge with its own
	Vary    []string
	Variant string
}

// Equal is for audits. It leaves out the header, which has a new date each time.
func (e *entry) Equal(other *entry) bool {
	return e.Status == other.Status && bytes.Equal(e.Body, other.Body)
}

// copyTo puts the entry's fields in a header that has those of outer middleware.
func (e *entry) copyTo(header http.Header) {
	copies := make([]string, 0, len(e.Header))
	for name, values := range e.Header {
		first := len(copies)
		if slices.Contains(e.Adds, name) {
			copies = append(copies, header[name]...)
		}
		copies = append(copies, values...)
		header[name] = slices.Clip(copies[first:])
	}
}
