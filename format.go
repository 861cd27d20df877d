package cached

import (
	"cmp"
	"fmt"
	"time"

	"github.com/cached/cached/codec"
	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/wire"
)

// format converts between entries and their stored bytes.
type format[V any] struct {
	codec         codec.Codec
	compressAbove int
	staleIfError  time.Duration
	keepRaw       bool // entries may be swapped
}

func (f *format[V]) encode(e *entry[V]) ([]byte, error) {
	wall := clock.ReadWall()
	w := wire.Entry{NotFound: e.notFound, Tags: e.tags, Claim: e.claim.token}
	if e.claim.token != "" {
		w.ClaimUntil = wall.UnixMilli(e.claim.until)
	}
	if e.notFound || !e.valueless {
		w.FreshUntil, w.ExpiresAt = wall.UnixMilli(e.freshUntil), wall.UnixMilli(e.expiresAt)
	}
	switch {
	case e.valueless:
	case e.raw != nil:
		// A claim carries the old value over byte for byte: V may lack some of its fields.
		old, err := wire.Decode(e.raw)
		if err != nil {
			return nil, err
		}
		w.Value, w.Codec, w.Compressed = old.Value, old.Codec, old.Compressed
		w.FreshUntil, w.ExpiresAt = old.FreshUntil, cmp.Or(old.ExpiresAt, w.ExpiresAt)
	default:
		value, err := marshal(f.codec, e.value)
		if err == nil {
			err = w.SetValue(f.codec.Name(), value, f.compressAbove)
		}
		if err != nil {
			return nil, fmt.Errorf("encode: %w", err)
		}
	}
	return w.Encode(), nil
}

// decode returns a husk for an entry with no value that this cache can read, and an error too if it is corrupt.
func (f *format[V]) decode(raw []byte, wall clock.Wall) (*entry[V], error) {
	w, err := wire.Decode(raw)
	x := extras{tags: w.Tags, notFound: w.NotFound, valueless: w.NotFound}
	if w.Claim != "" {
		x.claim = claim{token: w.Claim, until: wall.FromUnixMilli(max(w.ClaimUntil, 1))}
	}
	if f.keepRaw {
		x.raw = raw
		if raw == nil {
			x.raw = []byte{} // To a swap, nil is a missing key.
		}
	}
	e := &entry[V]{freshUntil: wall.FromUnixMilli(w.FreshUntil), expiresAt: wall.FromUnixMilli(w.ExpiresAt), extras: plain}
	e.keepUntil = e.expiresAt.Add(f.staleIfError)
	switch {
	case err != nil:
	case w.NotFound && w.ExpiresAt != 0:
		e.freshUntil, e.keepUntil = e.expiresAt, e.expiresAt
	case w.NotFound, w.Value == nil, w.Codec != f.codec.Name():
		return husk[V](x), nil
	default:
		var value []byte
		if value, err = w.Plain(); err == nil {
			err = unmarshal(f.codec, value, &e.value)
		}
	}
	if err != nil {
		return husk[V](x), fmt.Errorf("corrupt entry: %w", err)
	}
	if x.valueless || x.tags != nil || x.raw != nil || x.claim.token != "" {
		e.extras = new(x)
	}
	return e, nil
}

func marshal[V any](c codec.Codec, value V) (data []byte, err error) {
	defer recoverAs(&err)
	return c.Marshal(&value)
}

func unmarshal[V any](c codec.Codec, data []byte, value *V) (err error) {
	defer recoverAs(&err)
	return c.Unmarshal(data, value)
}
