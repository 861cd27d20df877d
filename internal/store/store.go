// Package store is where a cache's entries are kept: live in memory, or encoded
// in a backend. Each subpackage adds one feature, as a Store around another.
package store

import (
	"context"
	"errors"
	"time"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/coder"
	"github.com/cached/cached/internal/guard"
	"github.com/cached/cached/internal/wire"
)

const (
	// Skew is how far apart hosts' clocks may be, wherever a time has to order two events.
	Skew = 100 * time.Millisecond
	// MaxSwaps bounds the tries at something that keeps changing.
	MaxSwaps = 8
)

// Entries is the part of a Store that knows nothing of tags.
//
// A read keeps no reference to its keys or tags. A write may keep all that it is given.
type Entries[V any] interface {
	// Peek returns the entry that this process has at hand for a reader with
	// these tags, or nil. It neither waits nor allocates.
	Peek(key string, tags []string) (e *Entry[V], now clock.Time, from Origin)
	Get(ctx context.Context, key string, op Op) Read[V]
	GetMany(ctx context.Context, keys []string, op Op) []Read[V]
	// Write makes changes, whose keys are distinct, and sets the Err of each.
	Write(ctx context.Context, changes []Change[V], op Op)
	Clear(ctx context.Context, op Op) error
	Inspect(ctx context.Context, key string, op Op) (Report, error)
}

// Store holds a cache's entries. One that a tag has invalidated reads as missing.
type Store[V any] interface {
	Entries[V]
	// Versions returns tags as they are now, for a value that is about to be made.
	// With an error they come back without their versions.
	Versions(ctx context.Context, tags []string, op Op) ([]wire.Tag, error)
	// VersionsSince is Versions for a value that has been made already. A tag that may have
	// been invalidated since has no version. seen has versions that were read before that.
	VersionsSince(ctx context.Context, tags []string, made clock.Time, seen map[string]string, op Op) ([]wire.Tag, error)
	// Verify returns, for each of entries, what reading it would give if it were stored now.
	Verify(ctx context.Context, entries []*Entry[V], op Op) []Read[V]
	// Invalidate makes the entries with one of tags missing (Put) or stale (MarkStale).
	Invalidate(ctx context.Context, tags []string, how Mode, op Op) error
}

// Op says how to run one operation.
type Op struct {
	Timeout time.Duration // 0 = none
	Insist  bool          // the user asked for this write, so try even a server that is down
	Direct  bool          // read the backend itself, past near copies and replicas
	Tags    []string      // those that the reader names
	Span    time.Duration // for versions: how long from now their entry may be kept; 0 = for ever

	// Beaten, for a write-back, reports whether a user's write of the key has come since it began.
	Beaten func(key string) bool
}

// Guard returns the part of op that the guard needs.
func (op Op) Guard() guard.Op {
	return guard.Op{Timeout: op.Timeout, Insist: op.Insist, Primary: op.Direct}
}

// Origin is the tier that an entry came from.
type Origin uint8

// The tiers.
const (
	FromBackend Origin = iota
	FromNear
	FromStandby
)

// Read is the outcome of reading a key.
type Read[V any] struct {
	Entry *Entry[V] // nil if there is none; with Err, a placeholder if the entry is corrupt
	At    clock.Time
	From  Origin
	Err   error
}

// State returns how the entry may be served.
func (r Read[V]) State() State { return r.Entry.State(r.At) }

// Unreachable reports whether nothing is known of what the backend holds.
func (r Read[V]) Unreachable() bool { return (r.Err != nil && r.Entry == nil) || r.From == FromStandby }

// Mode is a way to change a key.
type Mode uint8

const (
	// Put stores the entry, whatever is there.
	Put Mode = iota
	// Swap stores it only if the key still holds Over, and else fails with ErrConflict.
	Swap
	// SwapClaim is a Swap that changes a claim, but no value.
	SwapClaim
	// MarkStale makes the key's value stale, and removes its claim. It takes no entry.
	MarkStale
	// Local is for an entry that must not reach the backend, since nothing orders it
	// with other processes' writes. It fails with ErrLocal, but a standby tier may keep it.
	Local
)

// Change sets a key to an entry, or removes the key if the entry is nil.
type Change[V any] struct {
	Key   string
	Entry *Entry[V]
	Mode  Mode
	Over  *Entry[V] // as read from this store
	Err   error
}

// ErrConflict is the Err of a swap that found something else under its key.
var ErrConflict = errors.New("the entry has changed")

// ErrLocal is the Err of a Local change.
var ErrLocal = errors.New("the entry was not sent")

// ErrUnencodable is wrapped by the Err of a value that has no stored form.
var ErrUnencodable = errors.New("encode")

// Refused reports whether err is about the value itself, and not about the backend.
func Refused(err error) bool {
	return err != nil && (errors.Is(err, backend.ErrTooLarge) || errors.Is(err, coder.ErrAltered) || errors.Is(err, ErrUnencodable))
}

// obsoletes reports whether the older value must go after a write failed with err. A Set of
// something that no cache could hold, such as a func, is a mistake in the program and changes nothing.
func obsoletes(err error, op Op) bool {
	return Refused(err) && (!op.Insist || errors.Is(err, backend.ErrTooLarge) || errors.Is(err, coder.ErrAltered))
}

// Replace is s.Write, but leaves no older value behind one that was refused.
func Replace[V any](ctx context.Context, s Store[V], changes []Change[V], op Op) {
	s.Write(ctx, changes, op)
	var (
		removals []Change[V]
		at       []int
	)
	for i, c := range changes {
		if obsoletes(c.Err, op) {
			removals, at = append(removals, Change[V]{Key: c.Key, Mode: c.Mode, Over: c.Over}), append(at, i)
		}
	}
	if len(removals) == 0 {
		return
	}
	s.Write(ctx, removals, op)
	for n, i := range at {
		changes[i].Err = errors.Join(changes[i].Err, removals[n].Err)
	}
}

// AppendPrefixed appends keys as the backend has them.
func AppendPrefixed(whole []string, prefix string, keys []string) []string {
	for _, key := range keys {
		whole = append(whole, prefix+key)
	}
	return whole
}

// Unversioned returns tags whose versions are not known.
func Unversioned(names []string) []wire.Tag {
	tags := make([]wire.Tag, len(names))
	for i, name := range names {
		tags[i].Name = name
	}
	return tags
}
