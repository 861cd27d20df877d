package cached

import (
	"cmp"
	"context"
	"slices"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/load"
	"github.com/cached/cached/internal/store"
)

// GetMany is [Cache.Get] for many keys, in one trip per server. The map has the
// keys that were found, also when others failed with an error.
func (c *Cache[V]) GetMany(ctx context.Context, keys []string) (map[string]V, error) {
	return valuesOf[V](c.core.getMany(ctx, keys))
}

// GetManyOrElse is [Cache.GetOrElse] for many keys. It reads them in one trip per
// server, and calls produce once, with the missing keys that nobody else is
// loading. Stale keys are returned, and refreshed in one call in the background.
// produce is called again only for keys whose other load gave up.
//
// A key that produce leaves out is not found, and is left out of the result.
// On an error, the values in hand come back with it. If produce was called with
// several keys, an [ErrNotFound] from it is such an error, and is not remembered.
// To fail some keys and not the others, return [KeyErrors].
func (c *Cache[V]) GetManyOrElse(ctx context.Context, keys []string,
	produce func(ctx context.Context, missing []string) (map[string]V, error), opts ...Option,
) (map[string]V, error) {
	req := &load.Request{Many: boxingMany(produce, keyName)}
	return valuesOf[V](c.core.getManyOrElse(ctx, keys, req, opts))
}

// batchResult is what a batch has found so far.
type batchResult struct {
	keys    []string
	entries []*store.Entry   // of those keys; nil if the call could not go ahead
	failed  map[string]error // the keys that have errors of their own
	err     error            // the first of any other
}

// add takes the result of one key.
func (b *batchResult) add(c *core, key string, r load.Result) {
	if r.Absent() {
		return
	}
	e, err := c.deliver(r)
	if e != nil && (err == nil || r.Partial()) {
		b.keys = append(b.keys, key)
		b.entries = append(b.entries, e)
	}
	if err == nil || !r.KeyError {
		b.err = cmp.Or(b.err, err)
		return
	}
	if b.failed == nil {
		b.failed = map[string]error{}
	}
	b.failed[key] = err
}

// startBatch opens a watch on each of keys once. One that is too long fails for itself.
func (c *core) startBatch(keys []string) (*batchResult, []journal.Watch) {
	watches, err := c.watchAll(withoutRepeats(keys))
	b := &batchResult{
		keys:    make([]string, 0, len(watches)),
		entries: make([]*store.Entry, 0, len(watches)),
		err:     err,
	}
	return b, watches
}

// watchAll opens a watch on each of keys but those that are too long, and returns the error of one of those.
func (c *core) watchAll(keys []string) (watches []journal.Watch, err error) {
	watches = make([]journal.Watch, 0, len(keys))
	for _, key := range keys {
		if tooLong := c.checkKey(key); tooLong != nil {
			err = tooLong
		} else {
			watches = append(watches, c.journal.Watch(key))
		}
	}
	return watches, err
}

func (c *core) getMany(ctx context.Context, keys []string) *batchResult {
	if err := c.admit(ctx); err != nil {
		return &batchResult{err: err}
	}
	b, watches := c.startBatch(keys)
	defer journal.CloseAll(watches)
	if bypassed(ctx) {
		c.countBypass(ctx, len(watches))
		return b
	}
	r := c.startReading(ctx, c.defaults.Load())
	reads, start := c.readMany(ctx, &r, watches)
	var readErr error
	for i := range reads {
		if result := r.found(watches[i], &reads[i]); result.Entry != nil {
			b.add(c, watches[i].Name(), result)
		}
		readErr = cmp.Or(readErr, reads[i].Failure())
	}
	b.err = cmp.Or(c.readFailed(ctx, &r, start, readErr), b.err)
	return b
}

func (c *core) getManyOrElse(ctx context.Context, keys []string, req *load.Request, opts []Option) *batchResult {
	if err := c.prepare(ctx, req, opts); err != nil {
		return &batchResult{err: err}
	}
	b, watches := c.startBatch(keys)
	defer journal.CloseAll(watches)
	if bypassed(ctx) {
		names := journal.Names(watches)
		for i, result := range c.bypass(ctx, req, names...) {
			b.add(c, names[i], result)
		}
		return b
	}
	defer c.loads.End(c.loads.Begin())
	r := c.startReading(ctx, &req.Settings)
	reads, start := c.readMany(ctx, &r, watches)
	if i := slices.IndexFunc(reads, func(r store.Read) bool { return r.Failure() != nil }); i >= 0 {
		c.events.Swallowed(ctx, "read", watches[i].Name(), start, reads[i].Err)
	}
	var due, awaited []load.Miss
	for i, watch := range watches {
		m := load.Miss{Key: watch, Read: reads[i], Audit: c.drawAudit()}
		if r.runsOwn() || r.waits(&m, req) {
			awaited = append(awaited, m)
			continue
		}
		if m.Due() {
			due = append(due, m)
		}
		b.add(c, watch.Name(), r.propagate(watch, load.Served(&m.Read)))
	}
	r.loads.Refresh(ctx, due, req)
	for i, result := range r.loadMany(ctx, awaited, req) {
		b.add(c, awaited[i].Key.Name(), r.propagate(awaited[i].Key, result))
	}
	return b
}

func (c *core) readMany(ctx context.Context, r *reading, keys []journal.Watch) ([]store.Read, clock.Time) {
	start := c.events.Start()
	reads := r.loads.Store.GetMany(ctx, keys, r.op)
	for i := range reads {
		c.count(ctx, &reads[i], start)
	}
	return reads, start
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
