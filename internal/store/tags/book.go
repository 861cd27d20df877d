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
	"github.com/cached/cached/internal/guard"
	"github.com/cached/cached/internal/live"
	"github.com/cached/cached/internal/store"
	"github.com/cached/cached/internal/token"
	"github.com/cached/cached/internal/wire"
)

// Book keeps the records of one cache's tags.
type Book struct {
	guard  *guard.Guard
	table  *live.Table // the backend, if it is in memory
	prefix string      // starts with a colon, as no cache's keys do
	id     string      // starts its tokens, whose times are then on its own clock
	skew   time.Duration
	memory func() time.Duration
	making chan struct{} // a lock on making records, for a backend that cannot swap

	unrecorded unrecorded
	renewals   renewals
}

// NewBook returns the book of the named cache in g's backend. If that is table, reads go
// straight to it. memory says for how long an invalidation must be known; 0 is for ever.
func NewBook(name string, g *guard.Guard, table *live.Table, memory func() time.Duration) *Book {
	b := &Book{guard: g, table: table, prefix: ":" + name + ":", id: token.New(8), memory: memory, making: make(chan struct{}, 1)}
	if table == nil {
		b.skew = store.Skew
	}
	return b
}

func (b *Book) newVersion() version { return version{token: b.id + token.New(12)} }

// forgets reports whether the record of an invalidation since made may have expired by now.
func (b *Book) forgets(made, now clock.Time) bool {
	return made != clock.LongAgo && now >= made.Deadline(b.memory())
}

// expiry returns the time d from now, for a record. Without a swap, a record could never be extended.
func (b *Book) expiry(d time.Duration) int64 {
	wall := clock.ReadWall()
	if !b.guard.CanSwap() {
		return forever
	}
	return cmp.Or(wall.UnixMilli(wall.Now().Deadline(d)), forever)
}

// covering returns an edit that makes a record exist, and outlast an entry of that span. It
// leaves as much again to spare, since the first release takes each change for an invalidation.
func (b *Book) covering(span time.Duration) edit {
	need, generous := b.expiry(span), b.expiry(span+min(span, math.MaxInt64-span))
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
	tags, err := b.update(ctx, names, op, b.covering(op.Span))
	if err != nil {
		return store.Unversioned(names), fmt.Errorf("read tags: %w", err)
	}
	return tags, nil
}

// VersionsSince implements store.Store.
func (b *Book) VersionsSince(ctx context.Context, names []string, made clock.Time, seen map[string]string, op store.Op) ([]wire.Tag, error) {
	wall, cover, changed := clock.ReadWall(), b.covering(op.Span), make([]bool, len(names))
	tags, err := b.update(ctx, names, op, func(i int, v version, found bool) (version, bool) {
		then, wasSeen := seen[names[i]]
		if was := parseVersion(then); found && wasSeen && was.token == v.token && was.marked == v.marked {
			changed[i] = false
			return cover(i, v, found)
		}
		if v.timeless {
			// Nothing tells when it was written. Dating it now, under its own token, lets later results be stored.
			v.invalidated, changed[i] = wall.UnixMilli(wall.Now()), true
			return v, true
		}
		judged := b.unrecorded.amend(names[i], v)
		if strings.HasPrefix(v.token, b.id) && judged.invalidated <= wall.UnixMilli(made) && b.renewals.endedBy(names[i], made) {
			judged.invalidated = 0 // Within that millisecond, the load engine knows the order.
		}
		changed[i] = b.forgets(made, wall.Now()) || judged.since(wall.UnixMilli(made.Add(-b.skew))) != good
		return cover(i, v, found)
	})
	if err != nil {
		return store.Unversioned(names), fmt.Errorf("read tags: %w", err)
	}
	for i := range tags {
		if changed[i] {
			tags[i].Version = ""
		}
	}
	return tags, nil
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
