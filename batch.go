package cached

import (
	"cmp"
	"context"
	"slices"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/load"
	"github.com/cached/cached/internal/store"
)

// GetMany is [Cache.Get] for many keys, in one trip per server. The map has the
// keys that were found, also when others failed with an error.
func (c *Cache[V]) GetMany(ctx context.Context, keys []string) (map[string]V, error) {
	if err := c.admit(ctx, keys...); err != nil {
		return nil, err
	}
	keys = withoutRepeats(keys)
	values := make(map[string]V, len(keys))
	reads, start := c.readMany(ctx, keys, c.defaults.Load())
	var readErr, copyErr error
	for i, r := range reads {
		if r.State() != store.Missing {
			copyErr = cmp.Or(copyErr, c.collect(values, keys[i], load.Hit(r.Entry, load.Fresh)))
		}
		readErr = cmp.Or(readErr, r.Err)
	}
	return values, cmp.Or(c.failed(ctx, "get", start, readErr), copyErr)
}

// GetManyOrElse is [Cache.GetOrElse] for many keys. It reads them in one trip per
// server, and calls produce once, with the missing keys that nobody else is
// loading. Stale keys are returned, and refreshed in one call in the background.
// produce is called again only for keys whose other load gave up.
//
// A key that produce leaves out is not found, and is left out of the result.
// On an error, the values in hand come back with it. If produce was called with
// several keys, an [ErrNotFound] from it is such an error, and is not remembered.
func (c *Cache[V]) GetManyOrElse(ctx context.Context, keys []string,
	produce func(ctx context.Context, missing []string) (map[string]V, error), opts ...Option,
) (map[string]V, error) {
	return c.getManyOrElse(ctx, keys, &load.Request[V]{Many: produce}, opts)
}

func (c *Cache[V]) getManyOrElse(ctx context.Context, keys []string, req *load.Request[V], opts []Option) (map[string]V, error) {
	err := c.prepare(ctx, req, opts, keys...)
	if err != nil {
		return nil, err
	}
	keys = withoutRepeats(keys)
	values, marks := make(map[string]V, len(keys)), make([]load.Mark, len(keys))
	collect := func(key string, r load.Result[V]) { err = cmp.Or(err, c.collect(values, key, r)) }
	for i, key := range keys {
		marks[i] = c.loads.Mark(key)
	}
	reads, start := c.readMany(ctx, keys, &req.Settings)
	if i := slices.IndexFunc(reads, func(r store.Read[V]) bool { return r.Err != nil }); i >= 0 {
		c.events.Swallowed(ctx, "read", keys[i], start, reads[i].Err)
	}
	var stales, misses []load.Miss[V]
	for i, r := range reads {
		switch miss := (load.Miss[V]{Key: keys[i], Mark: marks[i], Read: r}); r.State() {
		case store.Missing:
			misses = append(misses, miss)
		case store.Stale:
			stales = append(stales, miss)
			fallthrough
		case store.Fresh:
			collect(keys[i], load.Hit(r.Entry, load.Fresh))
		}
	}
	if c.loads.Refresh(ctx, stales, req); len(misses) > 0 {
		c.loads.LoadMany(ctx, misses, req, collect)
	}
	return values, err
}

func (c *Cache[V]) readMany(ctx context.Context, keys []string, s *load.Settings) ([]store.Read[V], clock.Time) {
	start := c.events.Start()
	reads := c.store.GetMany(ctx, keys, s.ReadOp())
	for _, r := range reads {
		c.count(ctx, r, start)
	}
	return reads, start
}

// collect adds the value of a result to values, if it has one, and returns its error.
func (c *Cache[V]) collect(values map[string]V, key string, r load.Result[V]) error {
	if r.Absent() {
		return nil
	}
	value, err := c.deliver(r)
	if err == nil || r.Partial() {
		values[key] = value
	}
	return err
}

// withoutRepeats returns keys in their order, each once.
func withoutRepeats(keys []string) []string {
	seen := make(map[string]struct{}, len(keys))
	return slices.DeleteFunc(slices.Clone(keys), func(key string) bool {
		before := len(seen)
		seen[key] = struct{}{}
		return len(seen) == before
	})
}
