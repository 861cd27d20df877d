package cached

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"
	"unsafe"

	"github.com/cached/cached/internal/load"
	"github.com/cached/cached/internal/store"
)

// Loader is a cache together with the function that loads its keys.
type Loader[K Key, V any] struct {
	cache *Cache[V]
	opts  []Option
	load  func(context.Context, K) (V, error)
	batch load.Request // in place of load
	err   error        // what is wrong with its arguments

	byName bool // K is a string
}

// NewLoader returns a loader that keeps the results of load in c, with opts on each call.
func NewLoader[K Key, V any](c *Cache[V], load func(context.Context, K) (V, error), opts ...Option) *Loader[K, V] {
	l := &Loader[K, V]{cache: c, load: load, opts: own(opts), byName: isString[K]()}
	if load == nil {
		l.err = errNilProducer
	}
	return l
}

// Batch says how a batch loader gathers keys. The zero value is ready to use.
type Batch struct {
	// Max is the most keys in one call. Zero means 100.
	Max int
	// Wait is the longest that a miss waits for others to join it. Zero means 1 ms.
	Wait time.Duration
}

// NewBatchLoader returns a loader that gathers the misses and refreshes of separate
// calls into one call of load. A hit never waits.
//
// The keys are those of different callers, so load's context has none of their values.
// A key that load leaves out is [ErrNotFound] to its own caller. An error goes to all of them.
func NewBatchLoader[K Key, V any](c *Cache[V], load func(context.Context, []K) (map[K]V, error), batch Batch, opts ...Option) *Loader[K, V] {
	l := &Loader[K, V]{cache: c, opts: own(opts), batch: gathering(load, batch), byName: isString[K]()}
	l.err = cmp.Or(notNegative("Batch.Max", batch.Max), notNegative("Batch.Wait", batch.Wait))
	if load == nil {
		l.err = errNilProducer
	}
	return l
}

func gathering[K Key, V any](many func(context.Context, []K) (map[K]V, error), batch Batch) load.Request {
	return load.Request{
		Gather: &load.Gatherer{Max: cmp.Or(batch.Max, 100), Wait: cmp.Or(batch.Wait, time.Millisecond)},
		Many: func(ctx context.Context, names []string) ([]*store.Entry, error) {
			keys := make([]K, len(names))
			for i, name := range names {
				keys[i] = keyOf[K](name)
			}
			values, err := many(ctx, slices.Clone(keys)) // The function may sort its keys.
			if len(names) > 1 && errors.Is(err, ErrNotFound) {
				err = batchError{err}
			}
			return boxAll(keys, values), err
		},
	}
}

// batchError hides ErrNotFound, which is about one key, from the callers of the others.
type batchError struct{ error }

func (e batchError) Is(target error) bool { return target != ErrNotFound && errors.Is(e.error, target) }
func (e batchError) As(target any) bool   { return errors.As(e.error, target) }

// Load is [Cache.GetOrElse] with the loader's function.
func (l *Loader[K, V]) Load(ctx context.Context, key K) (V, error) {
	audit := l.cache.core.drawAudit()
	if !audit {
		if e := l.freshAtHand(ctx, key); e != nil {
			return valueOf[V](e), nil
		}
	}
	return unbox[V](l.cache.core.deliver(l.getOrElse(ctx, key, audit)))
}

func (l *Loader[K, V]) getOrElse(ctx context.Context, key K, audit bool) load.Result {
	if l.err != nil {
		return load.Failure(named(l.cache.Name(), l.err))
	}
	name, req := keyString(key), l.batch
	if l.load != nil {
		req.One = boxing(bind(l.load, keyOf[K](name))) // A refresh outlives the call, and key may not.
	}
	return l.cache.core.getOrElse(ctx, name, &req, audit, l.opts)
}

// digits holds room for an integer in decimal, so that a hit allocates nothing.
var digits = sync.Pool{New: func() any { return new([20]byte) }}

func (l *Loader[K, V]) freshAtHand(ctx context.Context, key K) *store.Entry {
	c := &l.cache.core
	if l.err != nil {
		return nil
	}
	// A read keeps no reference to its key, so both of these views are safe.
	if l.byName {
		return c.freshAtHand(ctx, *(*string)(unsafe.Pointer(&key)), l.opts) //nolint:gosec // K is a string.
	}
	buffer := digits.Get().(*[20]byte) //nolint:forcetypeassert // Nothing else is pooled.
	name := appendKey(buffer[:0], key)
	e := c.freshAtHand(ctx, unsafe.String(&name[0], len(name)), l.opts) //nolint:gosec // See above.
	digits.Put(buffer)
	return e
}

// LoadMany is [Cache.GetManyOrElse] with the loader's function. A loader from [NewLoader]
// calls that for each key that is due, several at a time. A key that is not found is left out.
func (l *Loader[K, V]) LoadMany(ctx context.Context, keys []K) (map[K]V, error) {
	if l.err != nil {
		return nil, named(l.cache.Name(), l.err)
	}
	names, req := make([]string, len(keys)), l.batch
	for i, key := range keys {
		names[i] = keyString(key)
	}
	if l.load != nil {
		req.Each = func(ctx context.Context, name string) (*store.Entry, error) {
			value, err := l.load(ctx, keyOf[K](name))
			return box(value), err
		}
	}
	found := l.cache.core.getManyOrElse(ctx, names, &req, l.opts)
	values := make(map[K]V, len(found.keys))
	for i, name := range found.keys {
		values[keyOf[K](name)] = valueOf[V](found.entries[i])
	}
	return values, found.err
}

// Prime is [Cache.Set].
func (l *Loader[K, V]) Prime(ctx context.Context, key K, value V) error {
	return l.cache.Set(ctx, keyString(key), value, l.opts...)
}

// Clear is [Cache.Unset].
func (l *Loader[K, V]) Clear(ctx context.Context, key K) error {
	return l.cache.Unset(ctx, keyString(key))
}
