package tags

import (
	"cmp"
	"context"
	"errors"
	"sync"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/store"
)

// maxUnrecorded bounds the tags in an unrecorded.
const maxUnrecorded = 10_000

// Invalidate implements store.Store.
func (b *Book) Invalidate(ctx context.Context, names []string, how store.Mode, op store.Op) error {
	if how == store.MarkStale {
		return b.markStale(ctx, names, op)
	}
	defer b.renewals.begin(names)()
	start := clock.Now()
	err := b.renew(ctx, names, op)
	if err == nil && b.skew > 0 && clock.Now() > start.Add(b.skew) {
		// The records bear the time at which they were sent, and may have replaced some that bore a later one.
		err = b.renew(ctx, names, op)
	}
	return err
}

func (b *Book) markStale(ctx context.Context, names []string, op store.Op) error {
	now, until := nowMilli(), b.expiry(b.memory())
	op.Direct = true
	_, err := b.update(ctx, names, op, func(_ int, v version, found bool) (version, bool) {
		if !found {
			v = b.newVersion()
		} else if v.timeless {
			v.invalidated = now
		}
		v.marked, v.until = max(now, v.marked+1), max(v.until, until)
		return v, true
	})
	return err
}

// renew gives each tag a new version.
func (b *Book) renew(ctx context.Context, names []string, op store.Op) error {
	now, until := nowMilli(), b.expiry(b.memory())
	items := make([]backend.Item, len(names))
	for i, name := range names {
		v := b.newVersion()
		v.invalidated, v.until = now, until
		items[i] = b.item(name, v)
	}
	var (
		refused []string
		failure error
	)
	for i, err := range b.guard.SetMany(ctx, items, op.Guard()) {
		if errors.Is(err, fault.ErrTimeout) || errors.Is(err, fault.ErrUnavailable) {
			failure = err
		} else if err != nil {
			refused = append(refused, items[i].Key)
			b.unrecorded.add(names[i], now)
		}
	}
	// A full server takes no record, but still removes one, and a lost record invalidates.
	return cmp.Or(failure, cmp.Or(b.guard.DeleteMany(ctx, refused, op.Guard())...))
}

// unrecorded has the times of the invalidations whose records the server refused. They go
// into the next record that this process writes for the tag, and so reach the others.
type unrecorded struct {
	mu    sync.Mutex
	count int
	times sync.Map // of tags to Unix milliseconds
}

func (u *unrecorded) add(name string, ms int64) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.count == maxUnrecorded {
		u.times.Clear()
		u.count = 0
	}
	if _, known := u.times.Swap(name, ms); !known {
		u.count++
	}
}

// amend returns v, dated no earlier than the tag's unrecorded invalidation.
func (u *unrecorded) amend(name string, v version) version {
	if ms, ok := u.times.Load(name); ok {
		v.invalidated = max(v.invalidated, ms.(int64)) //nolint:forcetypeassert // Nothing else is stored.
	}
	return v
}

func nowMilli() int64 {
	wall := clock.ReadWall()
	return wall.UnixMilli(wall.Now())
}
