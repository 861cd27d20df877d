// Package store is where a cache's entries are kept: live in memory, or encoded
// in a backend. Each subpackage adds one feature, as a Store around another.
package store

import (
	"context"
	"errors"
	"iter"
	"time"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/coder"
	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/guard"
	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/wire"
)

const (
	// Skew is how far apart hosts' clocks may be, wherever a time has to order two events.
	Skew = 100 * time.Millisecond
	// MaxSwaps bounds the tries at something that keeps changing.
	MaxSwaps = 8
)

// Peeker finds entries without a trip to a server.
type Peeker interface {
	// Peek returns the entry that this process has at hand for a reader with these
	// tags, or nil. It neither waits nor allocates, and keeps no reference to its arguments.
	Peek(key string, tags []string) (e *Entry, now clock.Time, from Origin)
}

// Entries is the part of a Store that knows nothing of tags. Keys come as
// watches, which the caller has opened beforehand and closes afterwards.
type Entries interface {
	Peeker
	Get(ctx context.Context, key journal.Watch, op Op) Read
	GetMany(ctx context.Context, keys []journal.Watch, op Op) []Read
	// Write makes changes, whose keys are distinct, and sets the Err of each.
	Write(ctx context.Context, changes []Change, op Op)
	Clear(ctx context.Context, op Op) error
	// Keys yields the keys that start with prefix, or an error that ends them.
	Keys(ctx context.Context, prefix string, op Op) iter.Seq2[string, error]
	Inspect(ctx context.Context, key journal.Watch, op Op) (Report, error)
}

// Store holds a cache's entries. One that a tag has invalidated reads as missing.
type Store interface {
	Entries
	// Versions returns tags as they are now, for a value that is about to be made.
	// With an error they come back without their versions.
	Versions(ctx context.Context, tags []string, op Op) ([]wire.Tag, error)
	// VersionsSince is Versions for a value that has been made. It also tells what may have happened to each tag.
	VersionsSince(ctx context.Context, tags []string, past Past, op Op) ([]wire.Tag, []journal.Change, error)
	// Verify returns what reading e would give if it were stored now.
	Verify(ctx context.Context, e *Entry, op Op) Read
	// Invalidate is Write for tags. It makes their entries missing (Put) or stale (MarkStale).
	Invalidate(ctx context.Context, changes []Change, op Op)
	// Identify returns the identity of each tag's record, as in Change.Late, or 0.
	Identify(ctx context.Context, tags []journal.Watch, op Op) []uint64
}

// Past is what is known of the time at which a value's producer started.
type Past struct {
	Made   clock.Time
	Moment journal.Moment
	Seen   map[string]string // versions of tags that were read before then
}

// Op says how to run one operation.
type Op struct {
	Timeout time.Duration  // 0 = none
	Insist  bool           // try even a server that is down
	Direct  bool           // read the backend itself, past near copies and replicas
	By      journal.Author // of a write
	Tags    []string       // those that the reader names
	Span    time.Duration  // for versions: how long from now their entry may be kept; 0 = for ever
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
type Read struct {
	Entry   *Entry // what may be served; nil if there is nothing, and a placeholder if it is corrupt
	At      clock.Time
	From    Origin
	Verdict Verdict
	Err     error
	// Identity is that of the value on the server, if the key has values that may land late.
	Identity uint64
	// Behind is what the backend has, where Entry is a copy that stands in for it.
	Behind *Entry
}

// State returns how the entry may be served.
func (r *Read) State() State {
	state := r.Entry.State(r.At)
	switch r.Verdict {
	case Usable:
		return state
	case NotMine:
		return Fresh
	case UsableIfRefreshed:
		return Stale
	default:
		return Missing
	}
}

// Verdict is what a reader with rules of its own makes of a value that has not expired.
type Verdict uint8

// The verdicts.
const (
	Usable            Verdict = iota // as its deadlines and tags say
	UsableIfRefreshed                // it is stale
	UsableOnError                    // it is a miss, but a fallback
	Unusable                         // it is a miss, and no fallback
	NotMine                          // it is for other readers: this one gets it, and leaves it alone
)

// Stored returns what the backend has, for a swap to replace.
func (r *Read) Stored() *Entry {
	if r.From == FromStandby {
		return r.Behind
	}
	return r.Entry
}

// Failure returns the read's error, unless a copy made up for it.
func (r *Read) Failure() error {
	if r.State() != Missing {
		return nil
	}
	return r.Err
}

// Unreachable reports whether nothing is known of what the backend holds.
func (r *Read) Unreachable() bool { return r.Err != nil && r.Stored() == nil }

// TimedOut reports whether the reader has waited for the server in vain.
func (r *Read) TimedOut() bool { return r.Err != nil && errors.Is(r.Err, fault.ErrTimeout) }

// Mode is a way to change a key.
type Mode uint8

const (
	// Put stores the entry, whatever is there.
	Put Mode = iota
	// Swap stores it only if the key still holds Over, and else fails with ErrConflict.
	Swap
	// SwapClaim is a Swap that changes a claim, but no value. A Write has only these, or none.
	SwapClaim
	// MarkStale makes the key's value stale, and the result of the load that has claimed it. It takes no entry.
	MarkStale
)

// Change sets a key to an entry, or removes the key if the entry is nil.
type Change struct {
	// Key has the moment that the entry's value dates from.
	Key   journal.Watch
	Entry *Entry
	Over  *Entry // as read from this store
	Mode  Mode
	// Effect is what the change means for older values. If that is Marked or
	// Removed, it holds even if the write fails: it is then repeated until it lands.
	Effect      journal.Change
	KeepsOthers bool // if Over was read with variants of other types and versions, the key keeps those
	MarksOthers bool // and they become stale
	Expendable  bool // if too many writes fail, a removal's repeat goes before this one's

	// Write sets these. A change that has an Err beforehand is not sent, but has its Effect.
	RemovedInstead bool // it failed, and the key was removed instead
	Err            error
	Late           uint64 // the identity of its value, if that was sent and may yet land
	Receipt        journal.Receipt
	encoded        []byte // its value, if that got as far as the codec
}

// Removal returns the change that removes a key or a tag, or that only marks it if effect is Marked.
func Removal(name journal.Watch, effect journal.Change) Change {
	if effect == journal.Marked {
		return Change{Key: name, Mode: MarkStale, Effect: effect}
	}
	return Change{Key: name, Effect: effect}
}

// The errors of a Change that are no fault of the backend.
var (
	// ErrConflict is that of a swap that found something else under its key.
	ErrConflict = errors.New("the entry has changed")
	// ErrSuperseded is that of a load's result, if its key or a tag was written while it was being made.
	ErrSuperseded = errors.New("a later write has superseded the result")
	// ErrLocal is that of a load's result that must not reach the backend, since
	// nothing orders it with other processes' writes. The local tier may still keep it.
	ErrLocal = errors.New("the entry was not sent")
	// ErrUnencodable is wrapped by that of a value that has no stored form.
	ErrUnencodable = errors.New("encode")
	// ErrUndated is that of an invalidation that took effect, but whose time the server refused to record.
	ErrUndated = errors.New("the time of the invalidation is not recorded")
)

// Refused reports whether err is about the value itself, and not about the backend.
func Refused(err error) bool {
	if err == nil {
		return false
	}
	return errors.Is(err, backend.ErrTooLarge) || errors.Is(err, coder.ErrAltered) || errors.Is(err, ErrUnencodable)
}

// Unanswered reports whether a write that ended with err may still be on its way to the server.
func Unanswered(err error) bool {
	return err != nil && (errors.Is(err, context.DeadlineExceeded) || errors.Is(err, context.Canceled))
}

// Unversioned returns tags whose versions are not known.
func Unversioned(names []string) []wire.Tag {
	tags := make([]wire.Tag, len(names))
	for i, name := range names {
		tags[i].Name = name
	}
	return tags
}

// Lacking yields those of named that are not among tags, in time that is linear in the two.
func Lacking(tags []wire.Tag, named []string, yield func(name string) bool) {
	const few = 16 // Searching these is quicker than a map, and allocates nothing.
	var many map[string]bool
	if len(tags) > few && len(named) > few {
		many = make(map[string]bool, len(tags))
		for _, tag := range tags {
			many[tag.Name] = true
		}
		tags = nil
	}
	for _, name := range named {
		has := many[name]
		for i := 0; !has && i < len(tags); i++ {
			has = tags[i].Name == name
		}
		if !has && !yield(name) {
			return
		}
	}
}
