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
	Expire        func() time.Duration // for an entry that is marked stale, if it names no expiry
	Swappable     bool                 // an entry that is read keeps its bytes, for a swap to compare
}

func (f *Format[V]) encode(e *Entry[V]) ([]byte, error) {
	wall := clock.ReadWall()
	w := wire.Entry{NotFound: e.Kind == NotFound, Tags: e.Tags, Claim: e.Claim.Token}
	if w.Claim != "" {
		w.ClaimUntil = wall.UnixMilli(e.Claim.Until)
	}
	if e.Kind != Placeholder {
		w.Version, w.Written = f.Version, wall.UnixMilli(e.Written)
		w.Took = w.Written - wall.UnixMilli(e.Made)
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
	e, obstacle, err := f.parse(raw, wall)
	if obstacle != NoObstacle || e.Kind == Placeholder {
		return NewPlaceholder[V](*e.Extras), err
	}
	return e, nil
}

// parse returns all that it can read of an entry, and what keeps that from being served.
func (f *Format[V]) parse(raw []byte, wall clock.Wall) (_ *Entry[V], obstacle Obstacle, _ error) {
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
	e.KeepUntil, e.Made, e.Written = e.ExpiresAt.Add(f.StaleIfError), clock.LongAgo, clock.LongAgo
	if w.Written != 0 {
		e.Made, e.Written = wall.FromUnixMilli(max(w.Written-w.Took, 1)), wall.FromUnixMilli(w.Written)
	}
	switch {
	case err != nil:
	case (w.NotFound && w.ExpiresAt == 0) || (!w.NotFound && w.Value == nil):
		x.Kind, e.FreshUntil = Placeholder, clock.LongAgo
	case w.Version != f.Version:
		obstacle = OtherVersion
	case w.NotFound:
		x.Kind, e.FreshUntil, e.KeepUntil = NotFound, e.ExpiresAt, e.ExpiresAt
	case w.Codec != f.Coder.Name():
		obstacle = OtherCodec
	default:
		var value []byte
		fits := false
		if w.Shape == "" && w.Written != 0 && f.Coder.Shape() != "" {
			w.Shape = "none" // A writer that records the time names a shape, unless its type has no struct.
		}
		if value, err = w.Plain(); err == nil {
			fits, err = f.Coder.Decode(value, w.Shape, &e.Value)
		}
		if !fits {
			obstacle = OtherShape
		}
	}
	if x.Kind != HasValue || x.Tags != nil || x.raw != nil || x.Claim.Token != "" {
		e.Extras = new(x)
	}
	if err != nil {
		return e, Corrupt, fmt.Errorf("corrupt entry: %w", err)
	}
	return e, obstacle, nil
}

// markStale returns raw as a stale entry with no claim, of whatever type, and how long
// to keep it. It returns nil for an entry that has no value to serve meanwhile.
func (f *Format[V]) markStale(raw []byte) (_ []byte, ttl time.Duration) {
	w, err := wire.Decode(raw)
	if err != nil || w.Value == nil {
		return nil, 0
	}
	wall := clock.ReadWall()
	if now := wall.UnixMilli(wall.Now().Add(-Skew)); w.FreshUntil == 0 || w.FreshUntil > now {
		w.FreshUntil = now
	}
	if w.Claim, w.ClaimUntil = "", 0; w.ExpiresAt == 0 && w.Written == 0 {
		// Node's entries name no expiry, and rewriting one would otherwise make it last for ever.
		w.ExpiresAt = wall.UnixMilli(wall.Now().Deadline(f.Expire()))
	}
	return w.Encode(), ttlUntil(wall.FromUnixMilli(w.ExpiresAt).Add(f.StaleIfError))
}

func ttlUntil(deadline clock.Time) time.Duration {
	if deadline == clock.Never {
		return 0
	}
	return max(deadline.Left(), time.Millisecond)
}
