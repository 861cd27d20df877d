package memcached

import (
	"bytes"
	"crypto/md5" //nolint:gosec // Node.js names long keys by it.
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"math"
	"strings"
	"time"
	"unicode/utf16"

	"github.com/bradfitz/gomemcache/memcache"
)

const (
	maxKey = 250

	// flagJSON makes Node parse the value, and crash unless it is one line of JSON.
	flagJSON = 2

	// maxRelative is the longest expiry, in seconds, that is not read as a Unix time.
	maxRelative = 30 * 24 * 60 * 60

	// expired is a Unix time in 1970. A negative expiry would do too, but twemproxy hangs up on one.
	expired = maxRelative + 1
)

func newItem(key string, value []byte, ttl time.Duration) *memcache.Item {
	item := &memcache.Item{Key: key, Value: value, Expiration: expiration(ttl, time.Now())}
	if bytes.HasPrefix(value, []byte("{")) && !bytes.ContainsAny(value, "\r\n") && json.Valid(value) {
		item.Flags = flagJSON
	}
	return item
}

// expiration returns the expiry that keeps an item for at least ttl.
func expiration(ttl time.Duration, now time.Time) int32 {
	switch {
	case ttl < 0:
		return expired
	case ttl == 0:
		return 0
	}
	// Round up, and add two: the server's clock may tick right away, and as
	// each tick is a little late, now and then one of them counts for two seconds.
	seconds := int64((ttl-1)/time.Second) + 3
	if seconds > maxRelative {
		seconds += now.Unix() + 1
	}
	if seconds > math.MaxInt32 {
		return 0 // Past 2038. The entry's own deadline still holds.
	}
	return int32(seconds) //nolint:gosec // Checked above.
}

// wireKey returns the key that the server sees.
func (b *Backend) wireKey(key string) string {
	switch {
	case legal(key) && !looksHashed(key):
		return key
	case b.md5Keys && len(utf16.Encode([]rune(key))) > maxKey:
		sum := md5.Sum([]byte(key)) //nolint:gosec // See the import.
		return hex.EncodeToString(sum[:])
	default:
		sum := sha256.Sum256([]byte(key))
		return hex.EncodeToString(sum[:])
	}
}

// legal is stricter than gomemcache, which lets the empty key through; the
// server would then run the value as commands.
func legal(key string) bool {
	for i := range len(key) {
		if key[i] <= ' ' || key[i] == 0x7f {
			return false
		}
	}
	return key != "" && len(key) <= maxKey
}

// looksHashed reports whether key could collide with another key's replacement.
func looksHashed(key string) bool {
	return (len(key) == 2*sha256.Size || len(key) == 2*md5.Size) && strings.Trim(key, "0123456789abcdef") == ""
}
