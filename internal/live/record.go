package live

import (
	"strings"
	"unique"

	"github.com/cached/cached/internal/clock"
)

// Bytes is the payload of a Record, which a table measures by itself.
type Bytes []byte

// Record is an item of plain bytes.
type Record struct {
	Bytes Bytes
	Until clock.Time
}

// Deadline implements Item.
func (r *Record) Deadline() clock.Time { return r.Until }

// Payload implements Item.
func (r *Record) Payload() any { return r.Bytes }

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
