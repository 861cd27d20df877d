package live

import (
	"strings"
	"unique"

	"github.com/cached/cached/internal/clock"
)

// Shared is a table for items of any type, which several caches can use at once.
type Shared = Table[Key]

// NewShared returns an empty table.
func NewShared(opts Options) *Shared { return New(opts, Key.String) }

// Key is a key within a space. The two are kept apart so that a lookup
// concatenates, and so allocates, nothing.
type Key struct {
	Space unique.Handle[string]
	Name  string
}

// String returns the whole key.
func (k Key) String() string { return k.Space.Value() + k.Name }

// SplitKey splits a whole key after the colon that ends its cache's name:
// "name:key" is in the space "name:", and ":name:tag" in the space ":name:".
func SplitKey(key string) Key {
	end := 0
	if key != "" {
		if i := strings.IndexByte(key[1:], ':'); i >= 0 {
			end = i + 2
		}
	}
	return Key{Space: unique.Make(key[:end]), Name: key[end:]}
}

// Bytes is the payload of a Record, which a table measures by itself.
type Bytes string

// Record is an item of plain bytes.
type Record struct {
	Bytes Bytes
	Until clock.Time
}

// Deadline implements Item.
func (r *Record) Deadline() clock.Time { return r.Until }

// Payload implements Item.
func (r *Record) Payload() any { return r.Bytes }

// BytesOf returns the bytes of item, if it is a record that has not expired.
func BytesOf(item Item) (bytes string, found bool) {
	if r, ok := item.(*Record); ok && (r.Until == clock.Never || clock.Now() < r.Until) {
		return string(r.Bytes), true
	}
	return "", false
}
