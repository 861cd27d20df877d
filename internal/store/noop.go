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

// Versions returns none, since no other process shares the store.
func (Noop[V]) Versions(context.Context, []string, Op) ([]wire.Tag, error) { return nil, nil }

// Verify finds every entry good.
func (Noop[V]) Verify(_ context.Context, entries []*Entry[V], _ Op) []Read[V] { return Reads(entries) }

// Invalidate has nothing to invalidate.
func (Noop[V]) Invalidate(context.Context, []string, Op) error { return nil }

// Reads returns entries as if they had been read just now.
func Reads[V any](entries []*Entry[V]) []Read[V] {
	reads, now := make([]Read[V], len(entries)), clock.Now()
	for i, e := range entries {
		reads[i] = Read[V]{Entry: e, At: now}
	}
	return reads
}
