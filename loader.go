package cached

import (
	"cmp"
	"context"
	"errors"
	"reflect"
	"sync"
	"time"
	"unsafe"

	"github.com/cached/cached/internal/keyname"
	"github.com/cached/cached/internal/load"
	"github.com/cached/cached/internal/store"
)

// Loader is a cache together with the function that loads its keys. [KeyOf] says which types
// can be keys. With any other, each call returns an error that names the field.
type Loader[K comparable, V any] struct {
	cache *Cache[V]
	opts  []Option
	load  func(context.Context, K) (V, error)
	batch load.Request // in place of load
	err   error        // what is wrong with its arguments

	badKey              error // what is wrong with K
	isString, isInteger bool
}

// NewLoader returns a loader that keeps the results of load in c, with opts on each call.
func NewLoader[K comparable, V any](
	c *Cache[V], load func(context.Context, K) (V, error), opts ...Option,
) *Loader[K, V] {
	l := newLoader[K](c, opts)
	l.load = load
	if load == nil {
		l.err = errNilProducer
	}
	return l
}

func newLoader[K comparable, V any](c *Cache[V], opts []Option) *Loader[K, V] {
	zero := reflect.Zero(reflect.TypeFor[K]())
	return &Loader[K, V]{
		cache: c, opts: own(opts), badKey: keyname.Check(zero.Type()),
		isString: zero.Kind() == reflect.String, isInteger: zero.CanInt() || zero.CanUint(),
	}
}

// name returns the string that key is kept under, and a copy of key whose strings are not the caller's.
func (l *Loader[K, V]) name(key K) (name string, own K, err error) {
	if l.badKey != nil {
		return "", key, named(l.cache.Name(), l.badKey)
	}
	keyname.Detach(&key)
	name, err = keyname.Spell(&key)
	return name, key, named(l.cache.Name(), err)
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
// A key that load leaves out is [ErrNotFound] to its own caller. An error goes to all of
// them, unless it is a [KeyErrors].
func NewBatchLoader[K comparable, V any](
	c *Cache[V], load func(context.Context, []K) (map[K]V, error), batch Batch, opts ...Option,
) *Loader[K, V] {
	l := newLoader[K](c, opts)
	l.batch = gathering(load, batch)
	l.err = cmp.Or(notNegative("Batch.Max", batch.Max), notNegative("Batch.Wait", batch.Wait))
	if load == nil {
		l.err = errNilProducer
	}
	return l
}

func gathering[K comparable, V any](many func(context.Context, []K) (map[K]V, error), batch Batch) load.Request {
	produce := boxingMany(many, keyArg[K])
	return load.Request{
		Gather: &load.Gatherer{Max: cmp.Or(batch.Max, 100), Wait: cmp.Or(batch.Wait, time.Millisecond)},
		Many: func(ctx context.Context, keys []load.Key) ([]*store.Entry, error) {
			entries, err := produce(ctx, keys)
			if len(keys) > 1 && errors.Is(err, ErrNotFound) {
				err = batchError{err}
			}
			return entries, err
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
	name, own, err := l.name(key)
	if err != nil {
		return load.Failure(err)
	}
	req := l.batch
	if l.load != nil {
		req.One = boxing(bind(l.load, own))
	} else {
		req.Arg = func(string) any { return own }
	}
	return l.cache.core.getOrElse(ctx, name, &req, audit, l.opts)
}

// digits holds room for an integer in decimal, so that a hit allocates nothing.
var digits = sync.Pool{New: func() any { return new([20]byte) }}

func (l *Loader[K, V]) freshAtHand(ctx context.Context, key K) *store.Entry {
	c := &l.cache.core
	if l.err != nil || (!l.isString && !l.isInteger) {
		return nil
	}
	// A read keeps no reference to its key, so both of these views are safe.
	if l.isString {
		return c.freshAtHand(ctx, *(*string)(unsafe.Pointer(&key)), l.opts) //nolint:gosec // K is a string.
	}
	buffer := digits.Get().(*[20]byte) //nolint:forcetypeassert // Nothing else is pooled.
	name := keyname.AppendPlain(buffer[:0], reflect.ValueOf(&key).Elem())
	e := c.freshAtHand(ctx, unsafe.String(&name[0], len(name)), l.opts) //nolint:gosec // See above.
	digits.Put(buffer)
	return e
}

// LoadMany is [Cache.GetManyOrElse] with the loader's function. A loader from [NewLoader]
// calls that for each key that is due, several at a time. A key that is not found is left out.
func (l *Loader[K, V]) LoadMany(ctx context.Context, keys []K) (map[K]V, error) {
	if err := cmp.Or(l.err, l.badKey); err != nil {
		return nil, named(l.cache.Name(), err)
	}
	var (
		names  = make([]string, 0, len(keys))
		byName = make(map[string][]K, len(keys)) // mostly one each, but two times can differ and have one text
		badKey error
	)
	for _, key := range keys {
		name, own, err := l.name(key)
		if err != nil {
			badKey = err
			continue
		}
		names = append(names, name)
		byName[name] = append(byName[name], own)
	}
	req := l.batch
	req.Arg = func(name string) any { return byName[name][0] }
	if l.load != nil {
		req.Each = func(ctx context.Context, key load.Key) (*store.Entry, error) {
			value, err := l.load(ctx, keyArg[K](key))
			return box(value), err
		}
	}
	found := l.cache.core.getManyOrElse(ctx, names, &req, l.opts)
	found.err = cmp.Or(found.err, badKey)
	values := make(map[K]V, len(found.keys))
	for i, name := range found.keys {
		for _, key := range byName[name] {
			values[key] = valueOf[V](found.entries[i])
		}
	}
	return values, errorOf(found, func(name string) []K { return byName[name] })
}

// Prime is [Cache.Set].
func (l *Loader[K, V]) Prime(ctx context.Context, key K, value V) error {
	name, _, err := l.name(key)
	if err != nil {
		return err
	}
	return l.cache.Set(ctx, name, value, l.opts...)
}

// Clear is [Cache.Unset].
func (l *Loader[K, V]) Clear(ctx context.Context, key K) error {
	name, _, err := l.name(key)
	if err != nil {
		return err
	}
	return l.cache.Unset(ctx, name)
}
