package tags

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/event"
	"github.com/cached/cached/internal/guard"
	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/live"
	"github.com/cached/cached/internal/store"
	"github.com/cached/cached/internal/token"
	"github.com/cached/cached/internal/wire"
)

// groupMemory is how long every member of a group keeps the record of an
// invalidation, and so how long any may rely on one, whatever their own entries' lives.
const groupMemory = time.Hour

// Config is what a Book is made of.
type Config struct {
	Guard   *guard.Guard
	Journal *journal.Journal
	Log     *event.Log
	Table   *live.Table // the guard's backend, if that is in memory; reads go straight to it

	wire.Names
	// Writer starts the tokens of all who share the journal's record of tags. Their times are on this process's clock.
	Writer string
	// Memory says for how long an invalidation must be known; 0 is for ever.
	Memory     func() time.Duration
	ReplicaLag time.Duration
}

// Book keeps the records of one cache's tags, or of its group's.
type Book struct {
	Config
	prefix string
	skew   time.Duration
	making chan struct{} // a lock on making records, for a backend that cannot swap
}

// NewBook returns a book.
func NewBook(config Config) *Book {
	b := &Book{Config: config, prefix: config.Tags(), making: make(chan struct{}, 1)}
	if b.Table == nil {
		b.skew = store.Skew
	}
	return b
}

// keys returns the keys of the records of names.
func (b *Book) keys(names []string) []string {
	keys := make([]string, len(names))
	for i, name := range names {
		keys[i] = b.prefix + name
	}
	return keys
}

func (b *Book) newVersion() version { return version{token: b.Writer + token.New(12)} }

// forgets reports whether the record of an invalidation since made may have expired by now.
func (b *Book) forgets(made, now clock.Time) bool {
	if made == clock.LongAgo {
		return false
	}
	since := made.Add(-b.ReplicaLag)
	return now >= since.Deadline(b.Memory()) || (b.Group != "" && now >= made.Add(groupMemory))
}

// rememberUntil returns the expiry of a record that is invalidated or marked now.
func (b *Book) rememberUntil() int64 {
	memory := b.Memory()
	if b.Group != "" && memory != 0 {
		memory = max(memory, groupMemory+b.ReplicaLag)
	}
	return b.expiry(memory)
}

// checkDate warns if the record of name is from the future.
func (b *Book) checkDate(name string, v version) {
	if last := max(v.invalidated, v.marked); last != 0 {
		store.WarnOfSkew(b.Log, b.prefix+name, time.Until(time.UnixMilli(last)))
	}
}

// expiry returns the time d from now, for a record. Without a swap, a record could never be extended.
func (b *Book) expiry(d time.Duration) int64 {
	wall := clock.ReadWall()
	if !b.Guard.CanSwap() {
		return forever
	}
	return cmp.Or(wall.UnixMilli(wall.Now().Deadline(d)), forever)
}

// covering returns an edit that makes a record exist, and outlast an entry of that span. It
// leaves as much again to spare, since the first release takes each change for an invalidation.
func (b *Book) covering(span time.Duration) edit {
	need := b.expiry(span)
	generous := b.expiry(span + min(span, math.MaxInt64-span))
	return func(_ int, v version, found bool) (version, bool) {
		if !found {
			v = b.newVersion()
		} else if v.until >= need {
			return v, false
		}
		v.until = max(need, generous)
		return v, true
	}
}

// Versions implements store.Store.
func (b *Book) Versions(ctx context.Context, names []string, op store.Op) ([]wire.Tag, error) {
	return b.versions(ctx, names, op, b.covering(op.Span))
}

func (b *Book) versions(ctx context.Context, names []string, op store.Op, edit edit) ([]wire.Tag, error) {
	tags, errs := b.update(ctx, names, op, edit)
	if err := cmp.Or(errs...); err != nil {
		return store.Unversioned(names), fmt.Errorf("read tags: %w", err)
	}
	return tags, nil
}

// VersionsSince implements store.Store.
func (b *Book) VersionsSince(ctx context.Context, names []string, past store.Past, op store.Op,
) ([]wire.Tag, []journal.Change, error) {
	cover := b.covering(op.Span)
	changes := make([]journal.Change, len(names))
	tags, err := b.versions(ctx, names, op, func(i int, v version, found bool) (version, bool) {
		changes[i] = b.since(past, names[i], v)
		if v.timeless && changes[i] == journal.Removed {
			// Nothing tells when it was written. Dating it now, under its own token, lets later results be stored.
			v.invalidated = nowMilli()
			return v, true
		}
		return cover(i, v, found)
	})
	return tags, changes, err
}

// since returns what may have happened since past to a tag whose record is now v, or is missing if v is zero.
func (b *Book) since(past store.Past, name string, v version) journal.Change {
	wall := clock.ReadWall()
	seen := parseVersion(past.Seen[name])
	switch {
	case v.token != "" && v.token == seen.token && v.marked == seen.marked:
		return journal.Unchanged
	case b.forgets(past.Made, wall.Now()):
		return journal.Removed
	case v.token != "" && v.token == seen.token:
		v.invalidated = 0
	case strings.HasPrefix(v.token, b.Writer) && v.invalidated <= wall.UnixMilli(past.Made):
		// The last invalidation is this process's own, so no skew need be allowed for.
		if max(b.Journal.TagsSince(past.Moment, name), b.Journal.TagsPending(past.Moment, name)) < journal.Removed {
			v.invalidated = 0
		}
	}
	return v.since(wall.UnixMilli(past.Made.Add(-b.skew)))
}

// extend keeps the records of names, where they still exist, for span.
func (b *Book) extend(ctx context.Context, names []string, span time.Duration, op store.Op) {
	cover := b.covering(span)
	// If this fails, the entry is only lost early.
	_, _ = b.update(ctx, names, op, func(i int, v version, found bool) (version, bool) {
		if !found {
			return v, false
		}
		return cover(i, v, found)
	})
}

func (b *Book) item(name string, v version) backend.Item {
	item := backend.Item{Key: b.prefix + name, Value: []byte(v.String())}
	if v.until != forever {
		item.TTL = max(time.Until(time.UnixMilli(v.until)), time.Millisecond)
	}
	return item
}
