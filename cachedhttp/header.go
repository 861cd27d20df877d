package cachedhttp

import (
	"net/http"
	"slices"
	"strconv"
	"strings"
)

// canonical returns a copy of header in which each field can be found, however it was put in the map.
func canonical(header http.Header) http.Header {
	own := header.Clone()
	if own == nil {
		return http.Header{}
	}
	for name, values := range header {
		if usual := http.CanonicalHeaderKey(name); usual != name {
			delete(own, name)
			own[usual] = slices.Concat(own[usual], values)
		}
	}
	return own
}

// applyChanges makes the changes to header that lead from one state to another.
func applyChanges(header, from, to http.Header) {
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
	all := head.Clone()
	declared := tokens(head, "Trailer")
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

// declaredSize returns the Content-Length in header, or -1.
func declaredSize(header http.Header) int64 {
	size, err := strconv.ParseInt(header.Get("Content-Length"), 10, 64)
	if err != nil || size < 0 {
		return -1
	}
	return size
}
