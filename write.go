package cached

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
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
// alter, is an error, and removes the older one. If the backend fails or ctx has
// ended, Set returns that error, and the older value goes as after a failed [Cache.Unset].
func (c *Cache[V]) Set(ctx context.Context, key string, value V, opts ...Option) error {
	return c.set(ctx, []string{key}, func(string) V { return value }, opts)
}

// SetMany is [Cache.Set] for many keys, in one trip per server where the backend can.
// It is not atomic: each key is written or fails for itself, and one of the errors is returned.
func (c *Cache[V]) SetMany(ctx context.Context, values map[string]V, opts ...Option) error {
	return c.set(ctx, slices.Collect(maps.Keys(values)), func(key string) V { return values[key] }, opts)
}

func (c *Cache[V]) set(ctx context.Context, keys []string, valueOf func(key string) V, opts []Option) error {
	s, err := c.settings(opts)
	if err = cmp.Or(err, c.check(keys...)); err != nil {
		return err
	}
	start, changes := c.events.Start(), changesOf[V](keys, store.Put)
	if s.NoStore || ctx.Err() != nil {
		return c.write(ctx, "set", start, changes, &s, nil)
	}
	var (
		versions []wire.Tag
		tagErr   error
	)
	if op := s.WriteOp(); len(s.Tags) > 0 && len(keys) > 0 {
		op.Span = c.loads.Span(&s)
		versions, tagErr = c.store.Versions(ctx, load.Distinct(s.Tags), op)
	}
	var uncopied error // of a value that changes nothing
	ready := changes[:0]
	for _, change := range changes {
		switch value, copyErr := c.isolate(valueOf(change.Key)); {
		case store.Refused(copyErr):
			err = copyErr
		case copyErr != nil:
			uncopied = copyErr
			continue
		default:
			if change.Entry = c.loads.NewEntry(value, &s, versions); tagErr != nil {
				change.Mode = store.Local
			}
		}
		ready = append(ready, change)
	}
	return cmp.Or(c.write(ctx, "set", start, ready, &s, cmp.Or(err, tagErr)), named(c.name, uncopied))
}

// SetFunc runs produce, whatever the cache holds, and stores its value as
// [Cache.Set] does, so over any write made meanwhile. It shares no load, and
// produce is cancelled if ctx ends. If produce fails, nothing changes. If the
// write fails, the value comes with its error.
func (c *Cache[V]) SetFunc(ctx context.Context, key string, produce Producer[V], opts ...Option) (value V, err error) {
	req := &load.Request[V]{One: produce}
	if err := c.prepare(ctx, req, opts, key); err != nil {
		return value, err
	}
	r, change := c.loads.Alone(ctx, key, req)
	if value, err = c.deliver(r); err != nil {
		return value, err
	}
	unsent := change.Err
	change.Err = nil
	return value, c.write(ctx, "set", c.events.Start(), []store.Change[V]{change}, &req.Settings, unsent)
}

// Unset removes key, and beats a load of it as [Cache.Set] does. A missing key is no error.
//
// If the backend fails or ctx has ended, Unset returns that error, and is repeated in the
// background until it lands. Until then this cache does not serve the value.
func (c *Cache[V]) Unset(ctx context.Context, key string) error {
	return c.change(ctx, "unset", []string{key}, store.Put)
}

// UnsetMany is [Cache.Unset] for many keys, in one trip per server where the backend can.
func (c *Cache[V]) UnsetMany(ctx context.Context, keys ...string) error {
	return c.change(ctx, "unset", withoutRepeats(keys), store.Put)
}

// MarkStale is [Cache.UnsetMany], but leaves the values stale instead of absent: the next read
// gets the old value at once, and starts a refresh. No deadline is extended.
// On a backend that cannot swap, it fails with [errors.ErrUnsupported].
func (c *Cache[V]) MarkStale(ctx context.Context, keys ...string) error {
	return c.change(ctx, "mark stale", withoutRepeats(keys), store.MarkStale)
}

func (c *Cache[V]) change(ctx context.Context, what string, keys []string, how store.Mode) error {
	if err := cmp.Or(c.check(keys...), c.supports(how)); err != nil {
		return err
	}
	return c.write(ctx, what, c.events.Start(), changesOf[V](keys, how), c.defaults.Load(), nil)
}

func changesOf[V any](keys []string, how store.Mode) []store.Change[V] {
	changes := make([]store.Change[V], len(keys))
	for i, key := range keys {
		changes[i].Key, changes[i].Mode = strings.Clone(key), how
	}
	return changes
}

// write makes changes even if ctx has ended or err is set, since the older values must still go.
func (c *Cache[V]) write(ctx context.Context, what string, start clock.Time, changes []store.Change[V], s *load.Settings, err error) error {
	ended := ctx.Err()
	c.loads.Write(ctx, changes, s.WriteOp())
	for i := 0; err == nil && i < len(changes); i++ {
		err = changes[i].Err
	}
	if ended != nil {
		return ended
	}
	return c.failed(ctx, what, start, err)
}

// InvalidateTags makes a miss of every entry that was stored with one of the
// tags, and of every result still being loaded with one, in any process. So is an older
// entry that lacks the tag, to a reader that names it. It costs one write a tag,
// however many entries there are, and is repeated if it fails, as [Cache.Unset] is.
func (c *Cache[V]) InvalidateTags(ctx context.Context, tags ...string) error {
	return c.invalidate(ctx, "invalidate tags", tags, store.Put)
}

// MarkTagsStale is [Cache.InvalidateTags], but leaves the values stale, as [Cache.MarkStale] does.
func (c *Cache[V]) MarkTagsStale(ctx context.Context, tags ...string) error {
	return c.invalidate(ctx, "mark tags stale", tags, store.MarkStale)
}

func (c *Cache[V]) invalidate(ctx context.Context, what string, tags []string, how store.Mode) error {
	if err := cmp.Or(c.check(), named(c.name, checkTags(tags)), c.supports(how)); err != nil {
		return err
	}
	start, ended := c.events.Start(), ctx.Err()
	err := c.loads.Invalidate(ctx, load.Distinct(tags), how, c.defaults.Load().WriteOp())
	if ended != nil {
		return ended
	}
	return c.failed(ctx, what, start, err)
}

func (c *Cache[V]) supports(how store.Mode) error {
	if how == store.MarkStale && !c.canMark {
		return named(c.name, fmt.Errorf("marking stale needs compare-and-swap, which the backend lacks: %w", errors.ErrUnsupported))
	}
	return nil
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
