package store

import (
	"context"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/wire"
)

// Noop is the Store on the noop backend. It spares values their encoding.
type Noop[V any] struct{}

// Peek finds nothing.
func (Noop[V]) Peek(string, []string) (*Entry[V], clock.Time, Origin) { return nil, 0, FromBackend }

// Get finds nothing.
func (Noop[V]) Get(context.Context, string, Op) Read[V] { return Read[V]{} }

// GetMany finds nothing.
func (Noop[V]) GetMany(_ context.Context, keys []string, _ Op) []Read[V] {
	return make([]Read[V], len(keys))
}

// Write stores nothing.
func (Noop[V]) Write(context.Context, []Change[V], Op) {}

// Clear has nothing to remove.
func (Noop[V]) Clear(context.Context, Op) error { return nil }

// Versions returns versions that never change, since no other process shares the store.
func (Noop[V]) Versions(_ context.Context, names []string, _ Op) ([]wire.Tag, error) {
	tags := Unversioned(names)
	for i := range tags {
		tags[i].Version = "noop"
	}
	return tags, nil
}

// VersionsSince is Versions.
func (n Noop[V]) VersionsSince(ctx context.Context, names []string, _ clock.Time, _ map[string]string, op Op) ([]wire.Tag, error) {
	return n.Versions(ctx, names, op)
}

// Verify finds every entry good.
func (Noop[V]) Verify(_ context.Context, entries []*Entry[V], _ Op) []Read[V] { return Reads(entries) }

// Invalidate has nothing to invalidate.
func (Noop[V]) Invalidate(context.Context, []string, Mode, Op) error { return nil }

// Reads returns entries as if they had been read just now.
func Reads[V any](entries []*Entry[V]) []Read[V] {
	reads, now := make([]Read[V], len(entries)), clock.Now()
	for i, e := range entries {
		reads[i] = Read[V]{Entry: e, At: now}
	}
	return reads
}
