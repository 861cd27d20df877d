package cached

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/event"
	"github.com/cached/cached/internal/load"
	"github.com/cached/cached/internal/store"
	"github.com/cached/cached/internal/wire"
)

// Set stores value under key. It beats a load of the key that is under way:
// that load's result is not stored, and later callers do not get it.
//
// A value that is too large ([ErrTooLarge]), or that the codec would empty or
// alter, is an error, and removes the older one.
func (c *Cache[V]) Set(ctx context.Context, key string, value V, opts ...Option) error {
	s, err := c.settings(opts)
	if err = cmp.Or(err, c.admit(ctx, key)); err != nil {
		return err
	}
	start, change := c.events.Start(), store.Change[V]{Key: key}
	if value, change.Err = c.isolate(value); change.Err != nil && !store.Refused(change.Err) {
		return named(c.name, change.Err)
	}
	if !s.NoStore && change.Err == nil {
		var versions []wire.Tag
		if len(s.Tags) > 0 {
			versions, change.Err = c.store.Versions(ctx, load.Distinct(s.Tags), s.WriteOp())
		}
		change.Entry = c.loads.NewEntry(value, &s, versions)
	}
	return c.write(ctx, "set", start, change, &s)
}

// SetFunc runs produce, whatever the cache holds, and stores its value as
// [Cache.Set] does, so over any write made meanwhile. It shares no load, and
// produce is cancelled if ctx ends. If produce fails, nothing changes. If the
// write fails, the value comes with its error.
func (c *Cache[V]) SetFunc(ctx context.Context, key string, produce Producer[V], opts ...Option) (value V, err error) {
	if produce == nil {
		return value, named(c.name, errNilProducer)
	}
	s, err := c.settings(opts)
	if err = cmp.Or(err, c.admit(ctx, key)); err != nil {
		return value, err
	}
	r, change := c.loads.Alone(ctx, key, &load.Request[V]{Settings: s, One: produce})
	if value, err = c.deliver(r); err != nil {
		return value, err
	}
	return value, c.write(ctx, "set", c.events.Start(), change, &s)
}

// Unset removes key, and beats a load of it as [Cache.Set] does. A missing key is no error.
func (c *Cache[V]) Unset(ctx context.Context, key string) error {
	return c.write(ctx, "unset", c.events.Start(), store.Change[V]{Key: key}, c.defaults.Load())
}

func (c *Cache[V]) write(ctx context.Context, what string, start clock.Time, change store.Change[V], s *load.Settings) error {
	if err := c.admit(ctx, change.Key); err != nil {
		return err
	}
	changes := []store.Change[V]{{Key: strings.Clone(change.Key), Entry: change.Entry}}
	if change.Err == nil || store.Refused(change.Err) {
		c.loads.Write(ctx, changes, s.WriteOp())
	}
	return c.failed(ctx, what, start, cmp.Or(change.Err, changes[0].Err))
}

// InvalidateTags makes a miss of every entry that was stored with one of the
// tags, and of every result still being loaded with one, in any process. It
// costs one write a tag, however many entries there are.
func (c *Cache[V]) InvalidateTags(ctx context.Context, tags ...string) error {
	if err := cmp.Or(c.admit(ctx), named(c.name, checkTags(tags))); err != nil {
		return err
	}
	start := c.events.Start()
	return c.failed(ctx, "invalidate tags", start, c.loads.Invalidate(ctx, load.Distinct(tags), c.defaults.Load().WriteOp()))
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
	start := c.events.Start()
	return c.failed(ctx, "clear", start, c.loads.Clear(ctx, c.defaults.Load().WriteOp()))
}

// failed counts a store's error, if there is one, and returns it as the caller should see it.
func (c *Cache[V]) failed(ctx context.Context, what string, start clock.Time, err error) error {
	if err == nil {
		return nil
	}
	if c.events.Failed(ctx, start, err); store.Refused(err) {
		c.events.Emit(ctx, event.RefusedValue, start, err)
	}
	return named(c.name, fmt.Errorf("%s: %w", what, err))
}
