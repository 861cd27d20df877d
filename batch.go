package cached

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/cached/cached/internal/clock"
)

// GetMany is [Cache.Get] for many keys, in one trip per server. The map has the
// keys that were found, also when others failed with an error.
func (c *Cache[V]) GetMany(ctx context.Context, keys []string) (map[string]V, error) {
	if err := c.admit(ctx, keys...); err != nil {
		return nil, err
	}
	keys = withoutRepeats(keys)
	values := make(map[string]V, len(keys))
	readings, start := c.readMany(ctx, keys, c.defaults.Load())
	var readErr, copyErr error
	for i, r := range readings {
		if r.state() != missing {
			copyErr = cmp.Or(copyErr, c.collect(values, keys[i], hit(r.entry, Fresh)))
		}
		readErr = cmp.Or(readErr, r.err)
	}
	return values, cmp.Or(c.failed(ctx, "get", start, readErr), copyErr)
}

// GetManyOrElse is [Cache.GetOrElse] for many keys. It reads them in one trip per
// server, and calls produce once, with the missing keys that nobody else is
// loading. Stale keys are returned, and refreshed in one call in the background.
// produce is called again only for keys whose other load gave up.
//
// A key that produce leaves out is not found, and is left out of the result.
// On an error, the values in hand come back with it.
func (c *Cache[V]) GetManyOrElse(ctx context.Context, keys []string,
	produce func(ctx context.Context, missing []string) (map[string]V, error), opts ...Option,
) (map[string]V, error) {
	s, err := c.defaults.Load().with(opts)
	if produce == nil {
		err = errNilProducer
	}
	if err = cmp.Or(named(c.name, err), c.admit(ctx, keys...)); err != nil {
		return nil, err
	}
	keys = withoutRepeats(keys)
	values := make(map[string]V, len(keys))
	var deadline loadDeadline
	for len(keys) > 0 {
		w := work[V]{call: s, since: c.flights.Now(), many: produce}
		var stales, misses []sighting[V]
		for i, r := range c.lookupMany(ctx, keys, &s) {
			switch r.state() {
			case missing:
				misses = append(misses, sighting[V]{keys[i], r})
				continue
			case stale:
				stales = append(stales, sighting[V]{keys[i], r})
			case fresh:
			}
			err = cmp.Or(err, c.collect(values, keys[i], hit(r.entry, Fresh)))
		}
		c.refresh(ctx, stales, w)

		keys = nil
		for i, a := range c.load(ctx, misses, w, &deadline) {
			if a.retry {
				keys = append(keys, misses[i].key)
			} else {
				err = cmp.Or(err, c.collect(values, misses[i].key, a))
			}
		}
	}
	return values, err
}

func (c *Cache[V]) readMany(ctx context.Context, keys []string, s *call) ([]reading[V], clock.Time) {
	start := c.events.start()
	readings := c.store.getMany(ctx, keys, s.op())
	for _, r := range readings {
		c.events.read(ctx, r.state(), r.near, start)
	}
	return readings, start
}

// lookupMany reads keys for a caller to whom a failure is a miss.
func (c *Cache[V]) lookupMany(ctx context.Context, keys []string, s *call) []reading[V] {
	readings, start := c.readMany(ctx, keys, s)
	if i := slices.IndexFunc(readings, func(r reading[V]) bool { return r.err != nil }); i >= 0 {
		c.events.swallowed(ctx, "read", keys[i], start, readings[i].err)
	}
	return readings
}

// collect adds the value of an answer to values, if it has one, and returns its error.
func (c *Cache[V]) collect(values map[string]V, key string, a answer[V]) error {
	value, err := c.deliver(a)
	switch {
	case errors.Is(err, ErrNotFound):
		return nil
	case err == nil, a.err != nil && a.entry != nil && !a.entry.valueless:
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
