package cachedhttp

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"net/url"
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

// tagOf is urlTag for a URL that may have parameters to ignore.
func (f *frontend) tagOf(u url.URL) string {
	u.RawQuery = withoutParams(u.RawQuery, f.params)
	return f.urlTag(&u)
}
