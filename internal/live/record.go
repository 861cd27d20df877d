package live

import "github.com/cached/cached/internal/clock"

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
func BytesOf(item any) (bytes string, found bool) {
	if r, ok := item.(*Record); ok && (r.Until == clock.Never || clock.Now() < r.Until) {
		return string(r.Bytes), true
	}
	return "", false
}
