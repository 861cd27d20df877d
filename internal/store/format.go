package store

import (
	"fmt"
	"slices"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/coder"
	"github.com/cached/cached/internal/journal"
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

var lagNames = [...]string{journal.Marked: wire.AfterMark, journal.Removed: wire.AfterRemoval}

// encode returns what the key is to hold after c, or nil if that is nothing, and until when.
func (f *Format) encode(c *Change) (_ []byte, deadline clock.Time, _ error) {
	var own *wire.Entry
	wall := clock.ReadWall()
	if c.Entry != nil {
		w, err := f.variantOf(c, wall)
		if err != nil {
			return nil, 0, err
		}
		own = &w
	}
	alone := c.Mode != SwapClaim && (own == nil || !c.KeepsOthers)
	if alone || c.Over == nil || c.Over.raw == nil {
		if own == nil {
			return nil, 0, nil
		}
		return own.Encode(), c.Entry.Deadline(), nil
	}
	raw, deadline := f.replace(c, own, wall)
	return raw, deadline, nil
}

// variantOf returns the stored form of c's entry, or only of its claim.
func (f *Format) variantOf(c *Change, wall clock.Wall) (wire.Entry, error) {
	e := c.Entry
	onlyClaim := c.Mode == SwapClaim
	w := wire.Entry{Tags: e.Tags, Version: f.Version}
	if claim := e.Claim; claim.Token != "" {
		w.Claim = wire.Claim(claim.Token, claim.Marked)
		w.ClaimUntil = wall.UnixMilli(claim.Until)
	}
	if onlyClaim {
		w.Shape = f.claimShape()
		return w, nil
	}
	w.NotFound = e.Kind == NotFound
	w.Lag = lagNames[e.Lag]
	w.Written = wall.UnixMilli(e.Written)
	w.Took = w.Written - wall.UnixMilli(e.Made)
	w.FreshUntil = wall.UnixMilli(e.FreshUntil)
	w.ExpiresAt = wall.UnixMilli(e.ExpiresAt)
	if e.Kind != HasValue {
		return w, nil
	}
	if e.OwnStaleIfError && e.ExpiresAt != clock.Never {
		w.KeepUntil = wall.UnixMilli(min(e.KeepUntil(), clock.Never-1))
	}
	w.Shape = f.Coder.Shape()
	value, err := f.Coder.Encode(e.Value)
	if err == nil {
		err = w.SetValue(f.Coder.Name(), value, f.CompressAbove)
	}
	if err != nil {
		return w, fmt.Errorf("%w: %w", ErrUnencodable, err)
	}
	c.encoded = value
	return w, nil
}

// AsRead returns the entry of c, which has been written, with the value that a reader of
// the server gets. That is nil if the value has no stored form.
func (f *Format) AsRead(c *Change) *Entry {
	if c.Entry.Kind != HasValue || f.Coder.Exact(c.Entry.Value) {
		return c.Entry
	}
	data := c.encoded
	if data == nil { // It was not sent.
		var err error
		if data, err = f.Coder.Encode(c.Entry.Value); err != nil {
			return nil
		}
	}
	e := f.New()
	value := e.Value
	if fits, _ := f.Coder.Decode(data, "", value); !fits {
		return nil
	}
	*e = *c.Entry
	e.Value = value
	return e
}

// decode returns a placeholder for an entry with no value that this cache can read, and an error too if it is corrupt.
func (f *Format) decode(raw []byte, wall clock.Wall) (*Entry, error) {
	e, obstacle, err := f.parse(raw, wall)
	if obstacle != NoObstacle || e.Kind == Placeholder {
		placeholder := NewPlaceholder(*e.Extras)
		if obstacle == NoObstacle || obstacle == Corrupt {
			placeholder.Written = e.Written
		}
		return placeholder, err
	}
	return e, nil
}

// parse returns all that it can read of an entry, and what keeps that from being served.
func (f *Format) parse(raw []byte, wall clock.Wall) (*Entry, Obstacle, error) {
	if f.Coder.IsStandardJSON() {
		// If Skim has taken later fields for a part of the value, the codec refuses that.
		if e, obstacle, _ := f.parseWith(wire.Skim, raw, wall); obstacle == NoObstacle {
			return e, NoObstacle, nil
		}
	}
	return f.parseWith(wire.Decode, raw, wall)
}

func (f *Format) parseWith(decode wire.Decoder, raw []byte, wall clock.Wall) (e *Entry, obstacle Obstacle, _ error) {
	var x Extras
	w, err := decode(raw)
	shared := w.Others != "" || !f.owns(&w)
	switch {
	case err != nil:
		e, x, _, _ = f.read(&wire.Entry{}, wall)
	case shared:
		variants := w.Variants()
		e, x, obstacle, err = f.choose(variants, wall)
		x.Shared = slices.ContainsFunc(variants, func(v wire.Entry) bool { return v.Value != nil && !f.owns(&v) })
	default:
		e, x, obstacle, err = f.read(&w, wall)
	}
	if f.Swappable || shared {
		x.raw = raw
		if raw == nil {
			x.raw = []byte{} // To a swap, nil is a missing key.
		}
	}
	e.Extras = f.Plain
	if !x.isPlain() {
		e.Extras = new(x)
	}
	if err != nil {
		return e, Corrupt, fmt.Errorf("corrupt entry: %w", err)
	}
	return e, obstacle, nil
}

// isPlain reports whether x, which was just read, says no more than a Format's Plain.
func (x *Extras) isPlain() bool {
	return x.Kind == HasValue && x.Tags == nil && x.raw == nil &&
		x.Claim.Token == "" && x.Lag == journal.Unchanged && !x.OwnStaleIfError
}

// read returns one variant as an entry, and apart from that its extras.
func (f *Format) read(w *wire.Entry, wall clock.Wall) (e *Entry, x Extras, obstacle Obstacle, err error) {
	e = f.New()
	x = f.readTimes(e, w, wall)
	switch {
	case x.Kind == Placeholder:
	case w.Version != f.Version:
		obstacle = OtherVersion
	case w.NotFound:
	case w.Codec != f.Coder.Name():
		obstacle = OtherCodec
	default:
		obstacle, err = f.decodeValue(w, e.Value)
	}
	return e, x, obstacle, err
}

// readTimes gives e the times of w, and returns all else that w says but its value.
func (f *Format) readTimes(e *Entry, w *wire.Entry, wall clock.Wall) Extras {
	e.FreshUntil = wall.FromUnixMilli(w.FreshUntil)
	e.ExpiresAt = wall.FromUnixMilli(w.ExpiresAt)
	e.Made = clock.LongAgo
	e.Written = clock.LongAgo
	if w.Written != 0 {
		e.Made = wall.FromUnixMilli(max(w.Written-w.Took, 1))
		e.Written = wall.FromUnixMilli(w.Written)
	}
	x := Extras{Tags: w.Tags, StaleIfError: f.Plain.StaleIfError}
	if w.KeepUntil != 0 {
		x.StaleIfError = e.ExpiresAt.Until(wall.FromUnixMilli(w.KeepUntil))
		x.OwnStaleIfError = true
	}
	switch w.Lag {
	case wire.AfterMark:
		x.Lag = journal.Marked
	case wire.AfterRemoval:
		x.Lag = journal.Removed
	}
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
	if fits, err := f.Coder.Decode(value, f.shapeOf(w), into); !fits {
		return OtherShape, err
	}
	return NoObstacle, nil
}

// markStale returns raw with every variant stale, whatever its type, and until when to keep it.
// It leaves out those that are left with neither a value nor a claim.
func (f *Format) markStale(raw []byte) (_ []byte, deadline clock.Time) {
	var kept []wire.Entry
	variants, _ := wire.Variants(raw) // What is corrupt is removed.
	wall := clock.ReadWall()
	deadline = clock.LongAgo
	for _, w := range variants {
		w.MarkClaim()
		w.NotFound = false // Nothing would refresh it.
		if w.Value == nil && w.Claim == "" {
			continue
		}
		now := wall.UnixMilli(wall.Now().Add(-Skew))
		if w.Value != nil && (w.FreshUntil == 0 || w.FreshUntil > now) {
			w.FreshUntil = now
		}
		if w.Value != nil && w.ExpiresAt == 0 && w.Written == 0 {
			// Node's entries name no expiry, and rewriting one would otherwise make it last for ever.
			w.ExpiresAt = wall.UnixMilli(wall.Now().Deadline(f.Expire()))
		}
		kept = append(kept, w)
		deadline = max(deadline, f.deadlineOf(&w, wall))
	}
	return wire.Join(kept), deadline
}

func ttlUntil(deadline clock.Time) time.Duration {
	if deadline == clock.Never {
		return 0
	}
	return max(deadline.Left(), time.Millisecond)
}
