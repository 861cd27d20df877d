package cached

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/detach"
	"github.com/cached/cached/internal/guard"
	"github.com/cached/cached/internal/wire"
)

// Set stores value under key. It beats a load of the key that is under way:
// that load's result is not stored, and later callers do not get it.
//
// A value that is too large removes the older one, and fails with [ErrTooLarge].
func (c *Cache[V]) Set(ctx context.Context, key string, value V, opts ...Option) error {
	s, tags, err := c.prepareSet(ctx, key, opts)
	if err != nil {
		return err
	}
	return c.set(ctx, key, value, &s, tags)
}

// SetFunc runs produce, whatever the cache holds, and stores its value as
// [Cache.Set] does, so over any write made meanwhile. It shares no load, and
// produce is cancelled if ctx ends. If produce fails, nothing changes. If the
// write fails, the value comes with its error.
func (c *Cache[V]) SetFunc(ctx context.Context, key string, produce Producer[V], opts ...Option) (value V, err error) {
	if produce == nil {
		return value, named(c.name, errNilProducer)
	}
	s, tags, err := c.prepareSet(ctx, key, opts)
	if err != nil {
		return value, err
	}
	if value, s, err = c.produceAlone(ctx, produce, s); err != nil {
		return value, err
	}
	return value, c.set(ctx, key, value, &s, tags)
}

// produceAlone runs a producer that nobody shares, and returns s with its overrides.
func (c *Cache[V]) produceAlone(ctx context.Context, produce Producer[V], s call) (V, call, error) {
	loadCtx, cancel := clock.Now().Deadline(s.LoadTimeout).Context(detach.Graft(c.flights.Life(), ctx), ErrTimeout)
	defer cancel()
	defer context.AfterFunc(ctx, cancel)()
	p := c.produce(loadCtx, &work[V]{call: s, one: produce}, []string{""}, nil)
	if p.err != nil && loadCtx.Err() != nil && ctx.Err() != nil {
		p.err = ctx.Err()
	}
	return p.values[""], p.call, p.err
}

// prepareSet returns a write's settings, and its tags as they are before its value is made.
func (c *Cache[V]) prepareSet(ctx context.Context, key string, opts []Option) (call, []wire.Tag, error) {
	s, err := c.defaults.Load().with(opts)
	if err = cmp.Or(named(c.name, err), c.admit(ctx, key)); err != nil || s.NoStore || c.keepsNone {
		return s, nil, err
	}
	start := c.events.start()
	tags, err := c.tags.versions(ctx, s.Tags, s.insist())
	return s, tags, c.failed(ctx, "set", start, err)
}

func (c *Cache[V]) set(ctx context.Context, key string, value V, s *call, tags []wire.Tag) (err error) {
	to := change[V]{key: key}
	if c.keepsLive {
		if value, err = c.copyOf(value); err != nil {
			return err
		}
	}
	if !s.NoStore {
		to.entry = c.newEntry(value, s, tags)
	}
	return c.write(ctx, "set", to, s)
}

// Unset removes key, and beats a load of it as [Cache.Set] does. A missing key is no error.
func (c *Cache[V]) Unset(ctx context.Context, key string) error {
	return c.write(ctx, "unset", change[V]{key: key}, c.defaults.Load())
}

func (c *Cache[V]) write(ctx context.Context, what string, to change[V], s *call) error {
	if err := c.admit(ctx, to.key); err != nil {
		return err
	}
	start := c.events.start()
	return c.failed(ctx, what, start, c.flights.Write(ctx, to.key, func() error {
		c.pauses.lift(to.key)
		return c.apply(ctx, []change[V]{to}, s.insist())[0]
	}))
}

// apply makes changes, and removes the older value of a key whose new one is too large.
func (c *Cache[V]) apply(ctx context.Context, changes []change[V], op guard.Op) []error {
	errs := c.store.apply(ctx, changes, op)
	for i, err := range errs {
		if errors.Is(err, ErrTooLarge) {
			errs[i] = errors.Join(err, c.store.apply(ctx, []change[V]{{key: changes[i].key}}, op)[0])
		}
	}
	return errs
}

// Clear removes this cache's keys and no others, and beats its loads as
// [Cache.Set] does. On Redis it scans in small steps, each bounded by Timeout.
//
// memcached cannot list keys, so there Clear fails with [errors.ErrUnsupported].
// Set [Options.Tags] and call [Cache.InvalidateTags] instead.
func (c *Cache[V]) Clear(ctx context.Context) error {
	if err := c.admit(ctx); err != nil {
		return err
	}
	if !c.guard.CanDeletePrefix() {
		return named(c.name, fmt.Errorf("clear: the backend cannot list its keys: set Options.Tags and call InvalidateTags: %w", errors.ErrUnsupported))
	}
	start := c.events.start()
	return c.failed(ctx, "clear", start, c.flights.WriteAll(ctx, func() error {
		return c.store.clear(ctx, c.defaults.Load().insist())
	}))
}

// failed counts a store's error, if there is one, and returns it as the caller should see it.
func (c *Cache[V]) failed(ctx context.Context, what string, start clock.Time, err error) error {
	if err == nil {
		return nil
	}
	c.events.backendError(ctx, start, err)
	return named(c.name, fmt.Errorf("%s: %w", what, err))
}
