package store

import (
	"context"
	"iter"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/wire"
)

// Noop is the Store on the noop backend. It spares values their encoding.
type Noop struct{}

// Peek finds nothing.
func (Noop) Peek(string, []string) (*Entry, clock.Time, Origin) { return nil, 0, FromBackend }

// Get finds nothing.
func (Noop) Get(context.Context, journal.Watch, Op) Read { return Read{} }

// GetMany finds nothing.
func (Noop) GetMany(_ context.Context, keys []journal.Watch, _ Op) []Read {
	return make([]Read, len(keys))
}

// Write stores nothing.
func (Noop) Write(context.Context, []Change, Op) {}

// Clear has nothing to remove.
func (Noop) Clear(context.Context, Op) error { return nil }

// Keys finds none.
func (Noop) Keys(context.Context, string, Op) iter.Seq2[string, error] {
	return func(func(string, error) bool) {}
}

// Versions returns versions that never change, since no other process shares the store.
func (Noop) Versions(_ context.Context, names []string, _ Op) ([]wire.Tag, error) {
	tags := Unversioned(names)
	for i := range tags {
		tags[i].Version = "noop"
	}
	return tags, nil
}

// VersionsSince is Versions.
func (n Noop) VersionsSince(ctx context.Context, names []string, _ Past, op Op) ([]wire.Tag, []journal.Change, error) {
	tags, err := n.Versions(ctx, names, op)
	return tags, make([]journal.Change, len(names)), err
}

// Verify finds every entry good.
func (Noop) Verify(_ context.Context, e *Entry, _ Op) Read { return Read{Entry: e, At: clock.Now()} }

// Invalidate has nothing to invalidate.
func (Noop) Invalidate(context.Context, []Change, Op) {}

// Identify finds no record.
func (Noop) Identify(_ context.Context, tags []journal.Watch, _ Op) []uint64 {
	return make([]uint64, len(tags))
}
