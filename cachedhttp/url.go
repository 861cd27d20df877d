package cachedhttp

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"net/http"
	"net/url"
	"slices"
	"strings"
)

// digest returns a hash of parts, in hex. URLs and headers can hold credentials, so only such hashes are stored.
func digest(parts ...string) string {
	text := make([]byte, 0, 512)
	for _, part := range parts {
		text = binary.AppendUvarint(text, uint64(len(part)))
		text = append(text, part...)
	}
	sum := sha256.Sum256(text)
	return string(hex.AppendEncode(text[:0], sum[:20]))
}

// hostOf returns the host of u in one spelling, and whatever its scheme.
func hostOf(u *url.URL) string {
	host := strings.ToLower(u.Host)
	return strings.TrimSuffix(strings.TrimSuffix(host, ":80"), ":443")
}

// urlTag returns the tag that every variant of u has.
func (c *Cache) urlTag(u *url.URL) string {
	return "url:" + digest(c.entries.Name(), hostOf(u), strings.TrimPrefix(u.Path, "/"), u.RawQuery)
}

// groupTag returns the tag by which a Cache-Group-Invalidation reaches a group on its own host alone.
func (c *Cache) groupTag(u *url.URL, group string) string {
	return "group:" + digest(c.entries.Name(), hostOf(u), group)
}

// withoutParams returns a query without the parameters to ignore. The others keep their bytes.
func withoutParams(query string, ignore names) string {
	if query == "" || len(ignore.exact)+len(ignore.prefixes) == 0 {
		return query
	}
	kept := slices.DeleteFunc(strings.Split(query, "&"), func(param string) bool {
		escaped, _, _ := strings.Cut(param, "=")
		name, err := url.QueryUnescape(escaped)
		return err == nil && ignore.match(name)
	})
	return strings.Join(kept, "&")
}

// stripped returns r, or a copy of it if it has cookies or parameters to ignore.
func (f *face) stripped(r *http.Request) *http.Request {
	r = withoutCookies(r, f.cookies)
	query := withoutParams(r.URL.RawQuery, f.params)
	if query == r.URL.RawQuery {
		return r
	}
	r = r.WithContext(r.Context())
	r.URL = new(*r.URL)
	r.URL.RawQuery = query
	r.Form = nil
	if path, sent, ok := strings.Cut(r.RequestURI, "?"); ok {
		r.RequestURI = strings.TrimSuffix(path+"?"+withoutParams(sent, f.params), "?")
	}
	return r
}

// tagOf is urlTag for a URL that may have parameters to ignore.
func (f *face) tagOf(u url.URL) string {
	u.RawQuery = withoutParams(u.RawQuery, f.params)
	return f.urlTag(&u)
}
