package cached

import (
	"context"
	"reflect"
	"slices"

	"github.com/cached/cached/internal/coder"
	"github.com/cached/cached/internal/load"
	"github.com/cached/cached/internal/store"
)

// This file converts between values of V and the entries that the rest of the cache handles.

// valueType is what the core needs to know of V.
type valueType struct {
	typ   reflect.Type
	zero  func() *store.Entry
	clone func(*coder.Coder, *store.Entry) (*store.Entry, error)
}

func typeOf[V any]() valueType {
	return valueType{typ: reflect.TypeFor[V](), zero: boxZero[V], clone: boxClone[V]}
}

// boxed keeps a value beside its entry, so that the two take one allocation and a hit one trip to memory.
type boxed[V any] struct {
	entry store.Entry
	value V
}

// box returns an entry that has nothing but value.
func box[V any](value V) *store.Entry {
	b := &boxed[V]{value: value}
	b.entry.Value = &b.value
	return &b.entry
}

func boxZero[V any]() *store.Entry {
	var zero V
	return box(zero)
}

func boxClone[V any](c *coder.Coder, e *store.Entry) (*store.Entry, error) {
	value, err := coder.Clone(c, e.Value.(*V)) //nolint:forcetypeassert // See valueOf.
	return box(value), err
}

// boxAll returns the entry of each key, or nil for one that has no value.
func boxAll[K comparable, V any](keys []K, values map[K]V) []*store.Entry {
	entries := make([]*store.Entry, len(keys))
	for i, key := range keys {
		if value, ok := values[key]; ok {
			entries[i] = box(value)
		}
	}
	return entries
}

func valueOf[V any](e *store.Entry) V {
	return *e.Value.(*V) //nolint:forcetypeassert // A store gives a cache only entries of its own type.
}

// unbox returns the value of e, which may be nil, and err.
func unbox[V any](e *store.Entry, err error) (value V, _ error) {
	if e != nil {
		value = valueOf[V](e)
	}
	return value, err
}

func valuesOf[V any](b *batchResult) (map[string]V, error) {
	if b.entries == nil {
		return nil, b.err
	}
	values := make(map[string]V, len(b.keys))
	for i, key := range b.keys {
		values[key] = valueOf[V](b.entries[i])
	}
	return values, errorOf(b, func(name string) []string { return []string{name} })
}

// producer is a Producer of any type.
type producer = func(context.Context) (*store.Entry, error)

// boxing returns nil for a nil producer.
func boxing[V any](produce Producer[V]) producer {
	if produce == nil {
		return nil
	}
	return func(ctx context.Context) (*store.Entry, error) {
		value, err := produce(ctx)
		return box(value), err
	}
}

// batchProducer is the producer of a batch of any type.
type batchProducer = func(context.Context, []load.Key) ([]*store.Entry, error)

// boxingMany is boxing for a batch.
func boxingMany[K comparable, V any](
	produce func(context.Context, []K) (map[K]V, error), own func(load.Key) K,
) batchProducer {
	if produce == nil {
		return nil
	}
	return func(ctx context.Context, asked []load.Key) ([]*store.Entry, error) {
		keys := make([]K, len(asked))
		for i, key := range asked {
			keys[i] = own(key)
		}
		values, err := produce(ctx, slices.Clone(keys)) // The producer may sort its keys.
		entries := boxAll(keys, values)
		return entries, splitError(keys, entries, err)
	}
}

func keyName(key load.Key) string { return key.Name }

func keyArg[K comparable](key load.Key) K {
	return key.Arg.(K) //nolint:forcetypeassert // A loader's producer gets only that loader's keys.
}
