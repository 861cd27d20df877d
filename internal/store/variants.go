package store

import (
	"hash/maphash"
	"slices"
	"strings"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/wire"
)

// During a deploy, caches of one name differ in their Version, their codec or the shape of their type.
// Each keeps a variant of its own under the key, with its own claim. A load's value replaces only that variant.
// Any other write, and a load that finds no value, replaces all of them. So one Unset reaches all, and they do not
// wait for each other. Without Lease, two that find the key empty at once cost one of them a second load.

const (
	// maxVariants bounds those of one key.
	maxVariants = 3
	// unusedAfter is how long a variant must have been stale for its readers to be taken for gone.
	unusedAfter = time.Hour
)

// owns reports whether this cache could have written v.
func (f *Format) owns(v *wire.Entry) bool {
	switch token, _ := wire.ParseClaim(v.Claim); {
	case v.Value != nil:
		return v.Version == f.Version && v.Codec == f.Coder.Name() && (v.Shape == f.Coder.Shape() || f.shapeOf(v) == "")
	case v.NotFound:
		return v.Version == f.Version
	case strings.HasSuffix(token, wire.Markable):
		return v.Version == f.Version && v.Shape == f.claimShape()
	}
	return true // An earlier release's claim does not say whose it is.
}

// claimShape stands for the shape in a claim with no value, which has no other place for the codec.
func (f *Format) claimShape() string {
	if name := f.Coder.Name(); name != wire.JSON {
		return f.Coder.Shape() + "/" + name
	}
	return f.Coder.Shape()
}

// shapeOf returns the shape of v's writer, or "" if that is not known.
func (f *Format) shapeOf(v *wire.Entry) string {
	if v.Shape == "" && v.Written != 0 && f.Coder.Shape() != "" {
		return "none" // A writer that records the time names a shape, unless its type has no struct.
	}
	return v.Shape
}

func (f *Format) ownOf(variants []wire.Entry) int {
	return slices.IndexFunc(variants, func(v wire.Entry) bool { return f.owns(&v) })
}

// choose is parse for a key that holds more than this cache's own variant. Without a value
// of its own, the cache may read another's, as a type with fewer fields can.
func (f *Format) choose(variants []wire.Entry, wall clock.Wall) (e *Entry, x Extras, obstacle Obstacle, err error) {
	own := f.ownOf(variants)
	if own >= 0 {
		e, x, obstacle, err = f.read(&variants[own], wall)
		if x.Kind != Placeholder {
			return e, x, obstacle, err
		}
	}
	for i := range variants {
		if i == own {
			continue
		}
		other, otherExtras, why, otherErr := f.read(&variants[i], wall)
		if why == NoObstacle && otherExtras.Kind == HasValue {
			if own >= 0 {
				otherExtras.Claim = x.Claim
			}
			return other, otherExtras, NoObstacle, nil
		}
		if e == nil {
			otherExtras.Claim = Claim{} // That load's result is of no use here.
			e, x = other, otherExtras
			obstacle, err = why, otherErr
		}
	}
	return e, x, obstacle, err
}

// replace returns what the key is to hold once c has changed this cache's variant, and until when.
func (f *Format) replace(c *Change, own *wire.Entry, wall clock.Wall) (_ []byte, deadline clock.Time) {
	raw := c.Over.raw
	if c.MarksOthers {
		raw, _ = f.markStale(raw)
	}
	variants, _ := wire.Variants(raw) // What is corrupt is replaced.
	at := f.ownOf(variants)
	hasAnswer := at >= 0 && (variants[at].Value != nil || variants[at].NotFound)
	if c.Mode == SwapClaim && hasAnswer && c.Entry != nil && c.Entry.Kind != Placeholder {
		// A claim carries the old value over byte for byte: the cache's type may lack some of its fields.
		old := variants[at]
		old.Claim, old.ClaimUntil = own.Claim, own.ClaimUntil
		if old.ExpiresAt == 0 {
			old.ExpiresAt = wall.UnixMilli(c.Entry.ExpiresAt)
		}
		own = &old
	} else if c.Mode == SwapClaim && own != nil && own.Claim == "" {
		own = nil // The value that it was read with is another variant's.
	}
	var kept []wire.Entry
	for i := range variants {
		switch v := &variants[i]; {
		case i == at && own != nil:
			kept = append(kept, *own)
		case i != at && !f.owns(v) && f.inUse(v, wall) && (own == nil || !own.NotFound || v.NotFound):
			kept = append(kept, *v)
		}
	}
	if at < 0 && own != nil {
		kept = append(kept[max(0, len(kept)+1-maxVariants):], *own)
	}
	deadline = clock.LongAgo
	for i := range kept {
		deadline = max(deadline, f.deadlineOf(&kept[i], wall))
	}
	return wire.Join(kept), deadline
}

func (f *Format) deadlineOf(v *wire.Entry, wall clock.Wall) clock.Time {
	var e Entry
	e.Extras = new(f.readTimes(&e, v, wall))
	return e.Deadline()
}

// inUse reports whether some cache may still want v.
func (f *Format) inUse(v *wire.Entry, wall clock.Wall) bool {
	if v.Claim != "" || v.Value == nil {
		return wall.Now() < f.deadlineOf(v, wall)
	}
	return wall.Now() < min(f.deadlineOf(v, wall), wall.FromUnixMilli(v.FreshUntil).Add(unusedAfter))
}

var seed = maphash.MakeSeed()

// identity tells one value that this cache wrote from another, whatever claims and marks it has had since.
func (f *Format) identity(raw []byte) uint64 {
	variants, _ := wire.Variants(raw) // What cannot be decoded is nothing that was sent.
	at := f.ownOf(variants)
	if at < 0 {
		return 0
	}
	v := &variants[at]
	return maphash.Bytes(seed, v.Value) ^ maphash.Comparable(seed, [2]int64{v.Written, v.Took})
}
