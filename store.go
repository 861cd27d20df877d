package cached

import (
	"context"
	"errors"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/guard"
)

// store holds a cache's entries: live in memory, encoded in a backend, or both
// with a near tier. An entry that one of its tags has invalidated reads as missing.
type store[V any] interface {
	get(ctx context.Context, key string, op guard.Op) reading[V]
	getMany(ctx context.Context, keys []string, op guard.Op) []reading[V]
	// reread is getMany from the backend itself, past any near copy.
	reread(ctx context.Context, keys []string, op guard.Op) []reading[V]
	// apply returns one error or nil for each change.
	apply(ctx context.Context, changes []change[V], op guard.Op) []error
	// swap applies a change only if the key still holds old, which was read from this store.
	swap(ctx context.Context, old *entry[V], to change[V], op guard.Op) (bool, error)
	invalidate(ctx context.Context, tags []string, op guard.Op) error
	clear(ctx context.Context, op guard.Op) error
}

// peeker is a store that has entries in this process.
type peeker[V any] interface {
	// peek returns such an entry or nil, the time, and whether it is a near copy.
	peek(key string) (e *entry[V], now clock.Time, near bool)
}

// reading is the outcome of reading a key.
type reading[V any] struct {
	entry *entry[V] // nil if there is none; with err, a husk if the entry is corrupt
	at    clock.Time
	near  bool
	err   error
}

func (r reading[V]) state() state { return r.entry.stateAt(r.at) }

// unreachable reports whether nothing is known of what the key holds.
func (r reading[V]) unreachable() bool { return r.err != nil && r.entry == nil }

// change sets a key to an entry, or deletes it if the entry is nil.
type change[V any] struct {
	key   string
	entry *entry[V]
}

// keyspace is the part of a store that does not depend on the type of its values.
type keyspace struct {
	*tagBook
	guard  *guard.Guard
	prefix string
}

func (k keyspace) clear(ctx context.Context, op guard.Op) error {
	if err := k.guard.DeletePrefix(ctx, k.prefix, op.Timeout); err != nil {
		return err
	}
	return k.guard.DeletePrefix(ctx, k.tagBook.prefix, op.Timeout)
}

// emptyStore is the store on the noop backend. It spares values their encoding.
type emptyStore[V any] struct{}

func (emptyStore[V]) get(context.Context, string, guard.Op) reading[V] { return reading[V]{} }

func (emptyStore[V]) getMany(_ context.Context, keys []string, _ guard.Op) []reading[V] {
	return make([]reading[V], len(keys))
}

func (s emptyStore[V]) reread(ctx context.Context, keys []string, op guard.Op) []reading[V] {
	return s.getMany(ctx, keys, op)
}

func (emptyStore[V]) apply(_ context.Context, changes []change[V], _ guard.Op) []error {
	return make([]error, len(changes))
}

func (emptyStore[V]) swap(context.Context, *entry[V], change[V], guard.Op) (bool, error) {
	return false, errors.ErrUnsupported
}

func (emptyStore[V]) invalidate(context.Context, []string, guard.Op) error { return nil }
func (emptyStore[V]) clear(context.Context, guard.Op) error                { return nil }
