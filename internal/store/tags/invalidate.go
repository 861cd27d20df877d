package tags

import (
	"context"
	"errors"
	"hash/maphash"
	"slices"
	"time"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/store"
)

// Invalidate implements store.Store. The changes all have one mode.
func (b *Book) Invalidate(ctx context.Context, changes []store.Change, op store.Op) {
	if changes[0].Mode == store.MarkStale {
		names := make([]string, len(changes))
		for i := range changes {
			names[i] = changes[i].Key.Name()
		}
		for i, err := range b.markStale(ctx, names, op) {
			changes[i].Err = err
		}
		return
	}
	start := clock.Now()
	b.renew(ctx, changes, op)
	if b.skew > 0 && clock.Now() > start.Add(b.skew) && slices.ContainsFunc(changes, landed) {
		// The records bear the time at which they were sent, and may have replaced some that bore a later one.
		b.renew(ctx, changes, op)
	}
}

func landed(c store.Change) bool { return c.Err == nil }

// Identify implements store.Store.
func (b *Book) Identify(ctx context.Context, tags []journal.Watch, op store.Op) []uint64 {
	keys := b.keys(journal.Names(tags))
	ids := make([]uint64, len(tags))
	for i, result := range b.Guard.GetMany(ctx, keys, op.Guard()) {
		if result.Found {
			ids[i] = identity(result.Value)
		}
	}
	return ids
}

var seed = maphash.MakeSeed()

func identity(record []byte) uint64 { return maphash.String(seed, parseVersion(string(record)).token) }

// renew gives each tag a new version.
func (b *Book) renew(ctx context.Context, changes []store.Change, op store.Op) {
	now := nowMilli()
	until := b.rememberUntil()
	items := make([]backend.Item, len(changes))
	for i := range changes {
		v := b.newVersion()
		v.invalidated = now
		v.until = until
		items[i] = b.item(changes[i].Key.Name(), v)
	}
	var (
		refused []string
		at      []int
	)
	for i, err := range b.Guard.SetMany(ctx, items, op.Guard()) {
		changes[i].Err = err
		if store.Unanswered(err) {
			changes[i].Late = identity(items[i].Value) // It would put back the time of a later invalidation.
		} else if err != nil && !errors.Is(err, fault.ErrUnavailable) {
			refused = append(refused, items[i].Key)
			at = append(at, i)
		}
	}
	// A full server takes no record, but still removes one, and a lost record invalidates.
	for n, err := range b.Guard.DeleteMany(ctx, refused, op.Guard()) {
		c := &changes[at[n]]
		if err == nil && !errors.Is(c.Err, backend.ErrTooLarge) {
			err = store.ErrUndated
		}
		c.Err = err
	}
}

func (b *Book) markStale(ctx context.Context, names []string, op store.Op) []error {
	called := nowMilli()
	until := b.rememberUntil()
	tried := map[int]int64{} // the mark that each swap was to replace
	op.Direct = true
	_, errs := b.update(ctx, names, op, func(i int, v version, found bool) (version, bool) {
		if was, again := tried[i]; again && v.marked != was && v.marked >= called {
			return v, false // Another process has made the mark since this call began.
		}
		tried[i] = v.marked
		if !found {
			v = b.newVersion()
		} else if v.timeless {
			v.invalidated = called
		}
		v.marked = b.after(ctx, v.marked)
		v.until = max(v.until, until)
		return v, true
	})
	return errs
}

// after returns the time of the mark that follows one at last. Readers notice a mark only if that time is
// new. So it waits for the clock to pass last, as counting on from there would run into the future.
func (b *Book) after(ctx context.Context, last int64) int64 {
	if wait := time.Until(time.UnixMilli(last + 1)); wait > 0 && wait <= b.skew+time.Millisecond {
		clock.Sleep(ctx, wait)
	}
	return max(nowMilli(), last+1)
}

func nowMilli() int64 { return time.Now().UnixMilli() }
