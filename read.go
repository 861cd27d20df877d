package cached

import (
	"context"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/event"
	"github.com/cached/cached/internal/load"
	"github.com/cached/cached/internal/store"
)

// GetOrElse returns the value of key. A fresh value is returned. A stale one is
// returned too, and refreshed in the background. Otherwise it waits for a load,
// which simultaneous callers share, and returns what the producer returned.
//
// A backend that fails is a miss. If ctx ends, GetOrElse returns at once, and
// the load goes on for those who come later.
func (c *Cache[V]) GetOrElse(ctx context.Context, key string, produce Producer[V], opts ...Option) (V, error) {
	if len(opts) == 0 && produce != nil {
		if e := c.freshAtHand(ctx, key, c.defaults.Load().Tags); e != nil {
			return e.Value, nil
		}
	}
	return c.deliver(c.getOne(ctx, key, produce, opts))
}

// freshAtHand is a short cut to a fresh value in this process, which getOrElse
// would find too, in half as long again. It returns nil for anything else.
func (c *Cache[V]) freshAtHand(ctx context.Context, key string, tags []string) *store.Entry[V] {
	if !c.quick || c.closed.Load() || ctx.Err() != nil {
		return nil
	}
	start := c.events.StartLocal()
	e, now, from := c.store.Peek(key, tags)
	if e.State(now) != store.Fresh || e.Kind != store.HasValue {
		return nil
	}
	if c.events.LocalHit(ctx, event.FreshHit, start, now); from == store.FromNear {
		c.events.LocalHit(ctx, event.NearHit, start, now)
	}
	return e
}

// GetOrElseInfo is [Cache.GetOrElse], and also tells how the call was served.
func (c *Cache[V]) GetOrElseInfo(ctx context.Context, key string, produce Producer[V], opts ...Option) (V, Info, error) {
	r := c.getOne(ctx, key, produce, opts)
	value, err := c.deliver(r)
	return value, infoOf(r), err
}

func (c *Cache[V]) getOne(ctx context.Context, key string, produce Producer[V], opts []Option) load.Result[V] {
	return c.getOrElse(ctx, key, &load.Request[V]{One: produce}, opts)
}

// prepare completes req, or returns the reason that a call cannot go ahead.
func (c *Cache[V]) prepare(ctx context.Context, req *load.Request[V], opts []Option, keys ...string) (err error) {
	if req.One == nil && req.Many == nil && req.Each == nil {
		return named(c.name, errNilProducer)
	}
	if req.Settings, err = c.settings(opts); err != nil {
		return err
	}
	return c.admit(ctx, keys...)
}

func (c *Cache[V]) getOrElse(ctx context.Context, key string, req *load.Request[V], opts []Option) load.Result[V] {
	if err := c.prepare(ctx, req, opts, key); err != nil {
		return load.Result[V]{Err: err}
	}
	start, mark := c.events.Start(), c.loads.Mark(key)
	r := c.store.Get(ctx, key, req.ReadOp())
	if c.count(ctx, r, start); r.Err != nil {
		c.events.Swallowed(ctx, "read", key, start, r.Err)
	}
	switch r.State() {
	case store.Fresh:
		return load.Hit(r.Entry, load.Fresh)
	case store.Stale:
		c.loads.Refresh(ctx, []load.Miss[V]{{Key: key, Mark: mark, Read: r}}, req)
		return load.Hit(r.Entry, load.Stale)
	default:
		return c.loads.Load(ctx, load.Miss[V]{Key: key, Mark: mark, Read: r}, req)
	}
}

// count records a read.
func (c *Cache[V]) count(ctx context.Context, r store.Read[V], start clock.Time) {
	record := func(kind event.Kind) { c.events.Emit(ctx, kind, start, nil) }
	state := r.State()
	if state == store.Missing {
		record(event.Miss)
		return
	} else if c.events.Untimed() && (c.inProcess || r.From != store.FromBackend) {
		record = func(kind event.Kind) { c.events.Tally(kind) }
	}
	record([...]event.Kind{store.Stale: event.StaleHit, store.Fresh: event.FreshHit}[state])
	if r.From != store.FromBackend {
		record([...]event.Kind{store.FromNear: event.NearHit, store.FromStandby: event.StandbyHit}[r.From])
	}
}

// Get returns the value of key, fresh or stale, and loads nothing. Unlike
// [Cache.GetOrElse], it returns the error of a backend or of a corrupt entry.
func (c *Cache[V]) Get(ctx context.Context, key string) (value V, found bool, err error) {
	if err := c.admit(ctx, key); err != nil {
		return value, false, err
	}
	start := c.events.Start()
	r := c.store.Get(ctx, key, c.defaults.Load().ReadOp())
	if c.count(ctx, r, start); r.State() == store.Missing || r.Entry.Kind != store.HasValue {
		return value, false, c.failed(ctx, "get", start, r.Err)
	}
	value, err = c.deliver(load.Hit(r.Entry, load.Fresh))
	return value, err == nil, err
}
