package store

import (
	"cmp"
	"fmt"
	"hash/maphash"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/coder"
	"github.com/cached/cached/internal/wire"
)

// Format converts between entries and their stored bytes.
type Format struct {
	Coder         *coder.Coder
	New           func() *Entry // returns an entry whose Value points to a zero value
	Plain         *Extras       // those of an entry that has none of its own
	Version       string
	CompressAbove int
	Expire        func() time.Duration // for an entry that is marked stale, if it names no expiry
	Swappable     bool                 // an entry that is read keeps its bytes, for a swap to compare
}

func (f *Format) encode(e *Entry) ([]byte, error) {
	wall := clock.ReadWall()
	w := wire.Entry{NotFound: e.Kind == NotFound, Tags: e.Tags}
	if e.Kind != Placeholder {
		w.Version = f.Version
		w.Written = wall.UnixMilli(e.Written)
		w.Took = w.Written - wall.UnixMilli(e.Made)
		w.FreshUntil = wall.UnixMilli(e.FreshUntil)
		w.ExpiresAt = wall.UnixMilli(e.ExpiresAt)
	}
	switch {
	case e.Kind != HasValue:
	case e.raw != nil:
		// A claim carries the old value over byte for byte: the cache's type may lack some of its fields.
		old, err := wire.Decode(e.raw)
		if err != nil {
			return nil, err
		}
		old.ExpiresAt = cmp.Or(old.ExpiresAt, w.ExpiresAt)
		w = old
	default:
		value, err := f.Coder.Encode(e.Value)
		if err == nil {
			err = w.SetValue(f.Coder.Name(), value, f.CompressAbove)
		}
		if err != nil {
			return nil, fmt.Errorf("%w: %w", ErrUnencodable, err)
		}
		w.Shape = f.Coder.Shape()
	}
	w.Claim, w.ClaimUntil = "", 0
	if claim := e.Claim; claim.Token != "" {
		w.Claim = wire.Claim(claim.Token, claim.Marked)
		w.ClaimUntil = wall.UnixMilli(claim.Until)
	}
	return w.Encode(), nil
}

// decode returns a placeholder for an entry with no value that this cache can read, and an error too if it is corrupt.
func (f *Format) decode(raw []byte, wall clock.Wall) (*Entry, error) {
	e, obstacle, err := f.parse(raw, wall)
	if obstacle != NoObstacle || e.Kind == Placeholder {
		placeholder := NewPlaceholder(*e.Extras)
		placeholder.Written = e.Written
		return placeholder, err
	}
	return e, nil
}

// parse returns all that it can read of an entry, and what keeps that from being served.
func (f *Format) parse(raw []byte, wall clock.Wall) (_ *Entry, obstacle Obstacle, _ error) {
	w, err := wire.Decode(raw)
	e := f.New()
	x := readTimes(e, &w, wall)
	x.StaleIfError = f.Plain.StaleIfError
	if f.Swappable {
		x.raw = raw
		if raw == nil {
			x.raw = []byte{} // To a swap, nil is a missing key.
		}
	}
	switch {
	case err != nil, x.Kind == Placeholder:
	case w.Version != f.Version:
		obstacle = OtherVersion
	case w.NotFound:
	case w.Codec != f.Coder.Name():
		obstacle = OtherCodec
	default:
		obstacle, err = f.decodeValue(&w, e.Value)
	}
	e.Extras = f.Plain
	if x.Kind != HasValue || x.Tags != nil || x.raw != nil || x.Claim.Token != "" {
		e.Extras = new(x)
	}
	if err != nil {
		return e, Corrupt, fmt.Errorf("corrupt entry: %w", err)
	}
	return e, obstacle, nil
}

// readTimes gives e the times of w, and returns all else that w says but its value.
func readTimes(e *Entry, w *wire.Entry, wall clock.Wall) Extras {
	e.FreshUntil, e.ExpiresAt = wall.FromUnixMilli(w.FreshUntil), wall.FromUnixMilli(w.ExpiresAt)
	e.Made, e.Written = clock.LongAgo, clock.LongAgo
	if w.Written != 0 {
		e.Made = wall.FromUnixMilli(max(w.Written-w.Took, 1))
		e.Written = wall.FromUnixMilli(w.Written)
	}
	x := Extras{Tags: w.Tags}
	if w.Claim != "" {
		x.Claim.Token, x.Claim.Marked = wire.ParseClaim(w.Claim)
		x.Claim.Until = wall.FromUnixMilli(max(w.ClaimUntil, 1))
	}
	switch {
	case w.NotFound && w.ExpiresAt != 0:
		x.Kind = NotFound
		e.FreshUntil = e.ExpiresAt
	case w.NotFound || w.Value == nil:
		x.Kind = Placeholder
		e.FreshUntil = clock.LongAgo
	}
	return x
}

func (f *Format) decodeValue(w *wire.Entry, into any) (Obstacle, error) {
	value, err := w.Plain()
	if err != nil {
		return Corrupt, err
	}
	shape := w.Shape
	if shape == "" && w.Written != 0 && f.Coder.Shape() != "" {
		shape = "none" // A writer that records the time names a shape, unless its type has no struct.
	}
	if fits, err := f.Coder.Decode(value, shape, into); !fits {
		return OtherShape, err
	}
	return NoObstacle, nil
}

// markStale returns raw as a stale entry, of whatever type, and how long to keep it.
// It returns nil for an entry that is left with neither a value nor a claim.
func (f *Format) markStale(raw []byte) (_ []byte, ttl time.Duration) {
	w, err := wire.Decode(raw)
	w.MarkClaim()
	if err != nil || (w.Value == nil && w.Claim == "") {
		return nil, 0
	}
	wall := clock.ReadWall()
	if now := wall.UnixMilli(wall.Now().Add(-Skew)); w.FreshUntil == 0 || w.FreshUntil > now {
		w.FreshUntil = now
	}
	if w.Value != nil && w.ExpiresAt == 0 && w.Written == 0 {
		// Node's entries name no expiry, and rewriting one would otherwise make it last for ever.
		w.ExpiresAt = wall.UnixMilli(wall.Now().Deadline(f.Expire()))
	}
	var e Entry
	e.Extras = new(readTimes(&e, &w, wall))
	e.StaleIfError = f.Plain.StaleIfError
	return w.Encode(), ttlUntil(e.Deadline())
}

func ttlUntil(deadline clock.Time) time.Duration {
	if deadline == clock.Never {
		return 0
	}
	return max(deadline.Left(), time.Millisecond)
}

var seed = maphash.MakeSeed()

// Identity tells one written value from another, whatever claims and marks it has had since.
func Identity(raw []byte) uint64 {
	w, _ := wire.Decode(raw) // What cannot be decoded is nothing that was sent.
	return maphash.Bytes(seed, w.Value) ^ maphash.Comparable(seed, [2]int64{w.Written, w.Took})
}
