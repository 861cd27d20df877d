package store

import (
	"cmp"
	"fmt"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/coder"
	"github.com/cached/cached/internal/wire"
)

// Format converts between entries and their stored bytes.
type Format[V any] struct {
	Coder         *coder.Coder[V]
	Version       string
	CompressAbove int
	StaleIfError  time.Duration
	Swappable     bool // an entry that is read keeps its bytes, for a swap to compare
}

func (f *Format[V]) encode(e *Entry[V]) ([]byte, error) {
	wall := clock.ReadWall()
	w := wire.Entry{NotFound: e.Kind == NotFound, Tags: e.Tags, Claim: e.Claim.Token}
	if w.Claim != "" {
		w.ClaimUntil = wall.UnixMilli(e.Claim.Until)
	}
	if e.Kind != Placeholder {
		w.Version = f.Version
		w.FreshUntil, w.ExpiresAt = wall.UnixMilli(e.FreshUntil), wall.UnixMilli(e.ExpiresAt)
	}
	switch {
	case e.Kind != HasValue:
	case e.raw != nil:
		// A claim carries the old value over byte for byte: V may lack some of its fields.
		old, err := wire.Decode(e.raw)
		if err != nil {
			return nil, err
		}
		old.Claim, old.ClaimUntil, old.ExpiresAt = w.Claim, w.ClaimUntil, cmp.Or(old.ExpiresAt, w.ExpiresAt)
		w = old
	default:
		value, err := f.Coder.Encode(e.Value)
		if w.Shape = f.Coder.Shape(); err == nil {
			err = w.SetValue(f.Coder.Name(), value, f.CompressAbove)
		}
		if err != nil {
			return nil, fmt.Errorf("%w: %w", ErrUnencodable, err)
		}
	}
	return w.Encode(), nil
}

// decode returns a placeholder for an entry with no value that this cache can read, and an error too if it is corrupt.
func (f *Format[V]) decode(raw []byte, wall clock.Wall) (*Entry[V], error) {
	w, err := wire.Decode(raw)
	x := Extras{Tags: w.Tags}
	if w.Claim != "" {
		x.Claim = Claim{Token: w.Claim, Until: wall.FromUnixMilli(max(w.ClaimUntil, 1))}
	}
	if f.Swappable {
		if x.raw = raw; raw == nil {
			x.raw = []byte{} // To a swap, nil is a missing key.
		}
	}
	e := &Entry[V]{FreshUntil: wall.FromUnixMilli(w.FreshUntil), ExpiresAt: wall.FromUnixMilli(w.ExpiresAt), Extras: Plain}
	e.KeepUntil = e.ExpiresAt.Add(f.StaleIfError)
	readable := false
	switch {
	case err != nil, w.Version != f.Version:
	case w.NotFound:
		x.Kind, e.FreshUntil, e.KeepUntil, readable = NotFound, e.ExpiresAt, e.ExpiresAt, w.ExpiresAt != 0
	case w.Value != nil && w.Codec == f.Coder.Name():
		var value []byte
		if value, err = w.Plain(); err == nil {
			readable, err = f.Coder.Decode(value, w.Shape, &e.Value)
		}
	}
	switch {
	case err != nil:
		return NewPlaceholder[V](x), fmt.Errorf("corrupt entry: %w", err)
	case !readable:
		return NewPlaceholder[V](x), nil
	case x.Kind != HasValue || x.Tags != nil || x.raw != nil || x.Claim.Token != "":
		e.Extras = new(x)
	}
	return e, nil
}
