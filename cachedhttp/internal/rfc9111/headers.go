package rfc9111

import (
	"net/http"
	"slices"
	"strings"
)

// unstored are the fields that are about one connection or one proxy, and the length, which a cache knows by itself.
var unstored = []string{
	"Connection", "Keep-Alive", "Proxy-Connection", "Te", "Trailer", "Transfer-Encoding", "Upgrade",
	"Proxy-Authenticate", "Proxy-Authentication-Info", "Proxy-Authorization", "Content-Length",
}

// Trim removes the fields that are not stored.
func Trim(header http.Header) {
	for name := range items(header["Connection"]) {
		header.Del(name)
	}
	for _, name := range unstored {
		delete(header, name)
	}
}

// Conditions returns the fields that ask whether a response with this header is still current.
// It is nil if there are none.
func Conditions(header http.Header) (conditions http.Header) {
	conditionOf := map[string]string{"Etag": "If-None-Match", "Last-Modified": "If-Modified-Since"}
	for validator, condition := range conditionOf {
		if values := header[validator]; len(values) > 0 && values[0] != "" {
			if conditions == nil {
				conditions = http.Header{}
			}
			conditions[condition] = []string{values[0]}
		}
	}
	return conditions
}

// Confirms reports whether a 304 with one header is about the stored response with the other.
func Confirms(notModified, stored http.Header) bool {
	named, own := notModified.Get("Etag"), stored.Get("Etag")
	return named == "" || own == "" || strings.TrimPrefix(named, "W/") == strings.TrimPrefix(own, "W/")
}

// bodyFields are the fields that a 304 cannot change, since the stored body has not.
var bodyFields = []string{"Content-Length", "Content-Encoding", "Content-Range", "Etag"}

// Updated returns a stored header after a 304 that has another.
func Updated(stored, notModified http.Header) http.Header {
	header := stored.Clone()
	delete(header, "Age")
	delete(header, "Date")
	for name, values := range notModified {
		if !slices.Contains(bodyFields, name) {
			header[name] = values
		}
	}
	return header
}

// Selecting returns a request's field in a form that is the same wherever its meaning is.
func Selecting(header http.Header, name string) (value string, present bool) {
	lines := header.Values(name)
	if !strings.EqualFold(name, "Accept-Language") && !strings.EqualFold(name, "Accept-Encoding") {
		return strings.Join(lines, ", "), len(lines) > 0
	}
	return strings.ToLower(strings.Join(slices.Collect(items(lines)), ",")), len(lines) > 0
}
