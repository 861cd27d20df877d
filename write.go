package cached

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/event"
	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/load"
	"github.com/cached/cached/internal/store"
	"github.com/cached/cached/internal/wire"
)

// Set stores value under key. It beats a load of the key that is under way:
// that load's result is not stored, and later callers do not get it.
//
// If Set fails for any reason but [ErrClosed], the older value goes as after [Cache.Unset].
// That includes a value that is too large ([ErrTooLarge]), or that the codec would empty or alter.
func (c *Cache[V]) Set(ctx context.Context, key string, value V, opts ...Option) error {
	e := box(value)
	if c.core.setAtHand(ctx, key, e, opts) {
		return nil
	}
	return c.core.set(ctx, []string{key}, []*store.Entry{e}, opts)
}

// setAtHand is a short cut for a plain value in memory, under a key that nobody is
// reading, loading or writing. It saves a third of the time. It reports false for anything else.
func (c *core) setAtHand(ctx context.Context, key string, e *store.Entry, opts []Option) bool {
	if c.memory == nil || c.copies != copyNone || len(key) > maxKey || c.admit(ctx) != nil {
		return false
	}
	if c.lag != nil || c.onlyRemoves(ctx) {
		return false
	}
	s, err := c.settings(opts)
	if err != nil || s.NoStore || len(s.Tags) > 0 || s.Expired() {
		return false
	}
	c.loads.Date(e, &s, nil)
	key = strings.Clone(key)
	defer c.loads.Unpause(key)
	return c.journal.Unwatched(key, func() bool { return c.memory.Put(key, e) == nil })
}

// SetMany is [Cache.Set] for many keys, in one trip per server where the backend can.
// It is not atomic: each key is written or fails for itself, and one of the errors is returned.
func (c *Cache[V]) SetMany(ctx context.Context, values map[string]V, opts ...Option) error {
	keys := make([]string, 0, len(values))
	entries := make([]*store.Entry, 0, len(values))
	for key, value := range values {
		keys = append(keys, key)
		entries = append(entries, box(value))
	}
	return c.core.set(ctx, keys, entries, opts)
}

// set writes each entry under its key. Whatever keeps one from being written, the older value is removed.
func (c *core) set(ctx context.Context, keys []string, entries []*store.Entry, opts []Option) error {
	if err := c.checkOpen(); err != nil {
		return err
	}
	defer c.loads.End(c.loads.Begin())
	start := c.events.Start()
	s, badOption := c.settings(opts)
	if badOption != nil {
		s = *c.defaults.Load()
	}
	changes, badKey := c.removals(keys, journal.Removed, c.journal.Watch, "key")
	defer closeAll(changes)
	var err error
	stores := badOption == nil && !s.NoStore && !s.Expired() && !c.onlyRemoves(ctx)
	if stores && ctx.Err() == nil && len(changes) > 0 {
		if badKey != nil {
			entries = withGoodKeys(keys, entries)
		}
		err = c.fill(ctx, changes, entries, &s)
	}
	for i := range changes {
		changes[i].Expendable = true
	}
	return cmp.Or(badOption, c.write(ctx, "set", start, changes, &s, err), badKey)
}

func withGoodKeys(keys []string, entries []*store.Entry) (kept []*store.Entry) {
	for i, key := range keys {
		if len(key) <= maxKey {
			kept = append(kept, entries[i])
		}
	}
	return kept
}

// fill gives each of changes its entry, and returns the error of a value that cannot be kept.
func (c *core) fill(ctx context.Context, changes []store.Change, entries []*store.Entry, s *load.Settings) (err error) {
	var (
		versions []wire.Tag
		tagErr   error
	)
	if len(s.Tags) > 0 {
		op := s.WriteOp()
		op.Span = c.loads.Span(s)
		versions, tagErr = c.store.Versions(ctx, load.Distinct(s.Tags), op)
	}
	for i, e := range entries {
		own, copyErr := c.isolate(e)
		if copyErr != nil {
			err = copyErr
			continue
		}
		c.loads.Date(own, s, versions)
		changes[i].Entry = own
		changes[i].Err = tagErr
	}
	return cmp.Or(err, tagErr)
}

// SetFunc runs produce, whatever the cache holds, and stores its value as
// [Cache.Set] does, so over any write made meanwhile. It shares no load, and
// produce is cancelled if ctx ends. If produce fails, nothing changes. If the
// write fails, the value comes with its error.
func (c *Cache[V]) SetFunc(ctx context.Context, key string, produce Producer[V], opts ...Option) (value V, err error) {
	return unbox[V](c.core.setFunc(ctx, key, &load.Request{One: boxing(produce)}, opts))
}

func (c *core) setFunc(ctx context.Context, key string, req *load.Request, opts []Option) (*store.Entry, error) {
	if err := cmp.Or(c.checkKey(key), c.prepare(ctx, req, opts)); err != nil {
		return nil, err
	}
	defer c.loads.End(c.loads.Begin())
	watch := c.journal.Watch(key)
	defer watch.Close()
	r, change := c.produceAlone(ctx, watch, req)
	e, err := c.deliver(r)
	if r.Err != nil {
		return e, err
	}
	change.Expendable = true
	writeErr := c.write(ctx, "set", c.events.Start(), []store.Change{change}, &req.Settings, change.Err)
	return e, cmp.Or(writeErr, err)
}

// produceAlone returns the result of a producer that nobody shares, and the change that stores it.
func (c *core) produceAlone(ctx context.Context, key journal.Watch, req *load.Request) (load.Result, store.Change) {
	if bypassed(ctx) {
		return c.bypass(ctx, req, key.Name())[0], store.Removal(key, journal.Removed)
	}
	r := c.startReading(ctx, &req.Settings)
	result, change := r.loads.Alone(ctx, key, req)
	if r.mode == ModeOff || c.onlyRemoves(ctx) {
		change = store.Removal(key, journal.Removed)
	}
	return r.propagate(key, result), change
}

// Unset removes key, and beats a load of it as [Cache.Set] does. A missing key is no error.
//
// If the backend fails or ctx has ended, Unset returns that error, and is repeated in the
// background until it lands. Until then this cache does not serve the value.
func (c *Cache[V]) Unset(ctx context.Context, key string) error {
	return c.core.remove(ctx, "unset", []string{key}, journal.Removed)
}

// UnsetMany is [Cache.Unset] for many keys, in one trip per server where the backend can.
func (c *Cache[V]) UnsetMany(ctx context.Context, keys ...string) error {
	return c.core.remove(ctx, "unset", withoutRepeats(keys), journal.Removed)
}

// MarkStale is [Cache.UnsetMany], but leaves the values stale instead of absent: the next read
// gets the old value at once, and starts a refresh. No deadline is extended.
// On a backend that cannot swap, it fails with [errors.ErrUnsupported].
func (c *Cache[V]) MarkStale(ctx context.Context, keys ...string) error {
	return c.core.remove(ctx, "mark stale", withoutRepeats(keys), journal.Marked)
}

func (c *core) remove(ctx context.Context, what string, keys []string, effect journal.Change) error {
	if err := cmp.Or(c.checkOpen(), c.supports(effect)); err != nil {
		return err
	}
	defer c.loads.End(c.loads.Begin())
	start := c.events.Start()
	changes, badKey := c.removals(keys, c.effectOf(ctx, effect), c.journal.Watch, "key")
	defer closeAll(changes)
	return cmp.Or(c.write(ctx, what, start, changes, c.defaults.Load(), nil), badKey)
}

func (c *core) effectOf(ctx context.Context, effect journal.Change) journal.Change {
	if c.onlyRemoves(ctx) {
		return journal.Removed
	}
	return effect
}

// removals returns a change for each key or tag, with an open watch. One that is too long fails for itself.
func (c *core) removals(names []string, effect journal.Change, watch func(string) journal.Watch, kind string,
) (changes []store.Change, err error) {
	changes = make([]store.Change, 0, len(names))
	for _, name := range names {
		if tooLong := checkLength(kind, name); tooLong != nil {
			err = named(c.name, tooLong)
		} else {
			changes = append(changes, store.Removal(watch(name), effect))
		}
	}
	return changes, err
}

func closeAll(changes []store.Change) {
	for i := range changes {
		changes[i].Key.Close()
	}
}

// write makes changes even if ctx has ended or err is set, since the older values must still go.
func (c *core) write(
	ctx context.Context, what string, start clock.Time, changes []store.Change, s *load.Settings, err error,
) error {
	c.writing.Add(1)
	defer c.writing.Add(-1)
	ended := ctx.Err()
	if ended != nil {
		for i := range changes {
			changes[i].Entry = nil
		}
	}
	c.lag.Note(changes)
	c.store.Write(ctx, changes, s.WriteOp())
	for i := range changes {
		c.loads.Written(&changes[i])
		err = cmp.Or(err, changes[i].Err)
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
	return c.core.invalidate(ctx, "invalidate tags", tags, journal.Removed)
}

// MarkTagsStale is [Cache.InvalidateTags], but leaves the values stale, as [Cache.MarkStale] does.
func (c *Cache[V]) MarkTagsStale(ctx context.Context, tags ...string) error {
	return c.core.invalidate(ctx, "mark tags stale", tags, journal.Marked)
}

func (c *core) invalidate(ctx context.Context, what string, tags []string, effect journal.Change) error {
	if err := cmp.Or(c.checkOpen(), c.supports(effect)); err != nil {
		return err
	}
	defer c.loads.End(c.loads.Begin())
	start := c.events.Start()
	ended := ctx.Err()
	changes, badTag := c.removals(withoutRepeats(tags), c.effectOf(ctx, effect), c.journal.WatchTag, "tag")
	defer closeAll(changes)
	c.writing.Add(1)
	defer c.writing.Add(-1)
	c.store.Invalidate(ctx, changes, c.defaults.Load().WriteOp())
	for _, member := range c.group.caches() {
		member.loads.WrittenMany()
	}
	if ended != nil {
		return ended
	}
	var err error
	for i := range changes {
		if !errors.Is(changes[i].Err, store.ErrUndated) {
			err = cmp.Or(err, changes[i].Err)
		}
	}
	return cmp.Or(c.failed(ctx, what, start, err), badTag)
}

func (c *core) supports(effect journal.Change) error {
	if effect == journal.Marked && !c.canMark {
		const why = "marking stale needs compare-and-swap, which the backend lacks"
		return named(c.name, fmt.Errorf("%s: %w", why, errors.ErrUnsupported))
	}
	return nil
}

// Clear removes this cache's keys and no others, and beats its loads as
// [Cache.Set] does. On Redis it scans in small steps, each bounded by Timeout.
//
// memcached cannot list keys, so there Clear fails with [errors.ErrUnsupported].
// Set [Options.Tags] and call [Cache.InvalidateTags] instead.
func (c *Cache[V]) Clear(ctx context.Context) error { return c.core.clear(ctx) }

func (c *core) clear(ctx context.Context) error {
	if err := c.admit(ctx); err != nil {
		return err
	}
	if !c.guard.CanDeletePrefix() {
		const why = "clear: the backend cannot list its keys: set Options.Tags and call InvalidateTags"
		return named(c.name, fmt.Errorf("%s: %w", why, errors.ErrUnsupported))
	}
	start := c.events.Start()
	defer c.loads.End(c.loads.Begin())
	defer c.loads.WrittenMany()
	return c.failed(ctx, "clear", start, c.store.Clear(ctx, c.defaults.Load().WriteOp()))
}

// awaitWrites gives the writes under way the time to land and be announced. One that fails instead gets a last repeat.
func (c *core) awaitWrites() {
	for until := clock.Now().Add(closeGrace); c.writing.Load() > 0 && clock.Now() < until; {
		time.Sleep(time.Millisecond)
	}
}

// failed counts a store's error, if there is one, and returns it as the caller should see it.
func (c *core) failed(ctx context.Context, what string, start clock.Time, err error) error {
	if err == nil {
		return nil
	}
	c.events.Failed(ctx, start, err)
	if store.Refused(err) {
		c.events.Emit(ctx, event.RefusedValue, start, err)
	}
	return named(c.name, fmt.Errorf("%s: %w", what, err))
}
