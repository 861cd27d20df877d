package cached

import (
	"cmp"
	"context"
	"errors"
	"math"
	"time"

	"github.com/cached/cached/internal/load"
	"github.com/cached/cached/internal/store"
)

// Memoize returns fn with a memory cache of its own, of up to 100,000 results.
// A result is fresh for ttl (zero means 30 seconds), and then stale for another
// ttl. Errors are not kept. Its keys are those of a [Loader]. There is nothing to close.
func Memoize[K comparable, V any](
	ttl time.Duration, fn func(context.Context, K) (V, error), opts ...Option,
) func(context.Context, K) (V, error) {
	ttl = cmp.Or(ttl, 30*time.Second)
	c, err := New[V]("memoize", Options{URL: "memory://", FreshFor: ttl, Expire: 2 * min(ttl, math.MaxInt64/2)})
	if err != nil {
		return failing[K, V](err)
	}
	return NewLoader(c, fn, opts...).Load
}

// OnDemand returns fn with its simultaneous calls merged: those with the same
// key share one run, with the first caller's argument. Nothing is kept, so calls
// apart in time each run fn. A call for which key returns false runs alone.
//
// A run is cancelled when its last caller leaves. There is nothing to close.
func OnDemand[A, V any](
	fn func(context.Context, A) (V, error), key func(A) (string, bool), opts ...Option,
) func(context.Context, A) (V, error) {
	const name = "on-demand"
	if fn == nil || key == nil {
		return failing[A, V](named(name, errors.New("the function or the key function is nil")))
	}
	c, err := New[V](name, Options{})
	if err == nil {
		err = c.SetDefaults(opts...)
	}
	if err != nil {
		return failing[A, V](err)
	}
	return func(ctx context.Context, arg A) (V, error) {
		if k, merge := key(arg); merge {
			return c.GetOrElse(ctx, k, bind(fn, arg))
		}
		return unbox[V](c.core.runAlone(ctx, boxing(bind(fn, arg))))
	}
}

// runAlone runs a producer whose result is neither shared nor stored.
func (c *core) runAlone(ctx context.Context, produce producer) (*store.Entry, error) {
	key := c.journal.Watch("")
	defer key.Close()
	r, _ := c.produceAlone(ctx, key, &load.Request{Settings: *c.defaults.Load(), One: produce})
	return c.deliver(r)
}

// bind returns the producer that calls fn with arg, or nil if fn is nil.
func bind[A, V any](fn func(context.Context, A) (V, error), arg A) Producer[V] {
	if fn == nil {
		return nil
	}
	return func(ctx context.Context) (V, error) { return fn(ctx, arg) }
}

func failing[A, V any](err error) func(context.Context, A) (V, error) {
	return func(context.Context, A) (zero V, _ error) { return zero, err }
}
