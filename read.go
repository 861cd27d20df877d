package cached

import (
	"cmp"
	"context"
	"math/rand/v2"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/event"
	"github.com/cached/cached/internal/journal"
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
	audit := c.core.drawAudit()
	if produce != nil && !audit {
		if e := c.core.freshAtHand(ctx, key, opts); e != nil {
			return valueOf[V](e), nil
		}
	}
	r := c.core.getOrElse(ctx, key, &load.Request{One: boxing(produce)}, audit, opts)
	return unbox[V](c.core.deliver(r))
}

// GetOrElseInfo is [Cache.GetOrElse], and also tells how the call was served.
func (c *Cache[V]) GetOrElseInfo(
	ctx context.Context, key string, produce Producer[V], opts ...Option,
) (V, Info, error) {
	var r load.Result
	audit := c.core.drawAudit()
	if produce != nil && !audit {
		r = load.Result{Entry: c.core.freshAtHand(ctx, key, opts), Source: load.Fresh}
	}
	if r.Entry == nil {
		r = c.core.getOrElse(ctx, key, &load.Request{One: boxing(produce)}, audit, opts)
	}
	value, err := unbox[V](c.core.deliver(r))
	return value, infoOf(r), err
}

// Get returns the value of key, fresh or stale, and loads nothing. Unlike
// [Cache.GetOrElse], it returns the error of a backend or of a corrupt entry.
func (c *Cache[V]) Get(ctx context.Context, key string) (value V, found bool, err error) {
	e, err := c.core.get(ctx, key)
	value, err = unbox[V](e, err)
	return value, e != nil, err
}

// freshAtHand is a short cut to a fresh value in this process that needs
// no copy. It opens no watch and allocates nothing. It returns nil for anything else.
func (c *core) freshAtHand(ctx context.Context, key string, opts []Option) *store.Entry {
	if c.copies != copyNone || c.closed.Load() || c.currentMode() != ModeOn || ctx.Err() != nil {
		return nil
	}
	tags := c.defaults.Load().Tags
	if len(opts) > 0 {
		s, err := c.settings(opts)
		if err != nil || s.View != nil {
			return nil
		}
		tags = s.Tags
	}
	start := c.events.StartLocal()
	e, now, from := c.peeker.Peek(key, tags)
	if e.State(now) != store.Fresh || e.Kind != store.HasValue {
		return nil
	}
	// A producer takes the long way, which knows whether it may use a near copy and what its result inherits.
	inherits := e.Lag != journal.Unchanged || (c.names.Group != "" && len(e.Tags)+len(tags) > 0)
	if bypassed(ctx) || ((inherits || from == store.FromNear) && load.OuterOf(ctx) != nil) {
		return nil
	}
	c.events.LocalHit(ctx, event.FreshHit, start, now)
	if from == store.FromNear {
		c.events.LocalHit(ctx, event.NearHit, start, now)
	}
	return e
}

// drawAudit decides whether a read is audited, if it is a fresh hit.
func (c *core) drawAudit() bool {
	return c.audit > 0 && rand.Float64() < c.audit //nolint:gosec // It only picks a sample.
}

// prepare completes req, or returns the reason that a call cannot go ahead.
func (c *core) prepare(ctx context.Context, req *load.Request, opts []Option) (err error) {
	if req.One == nil && req.Many == nil && req.Each == nil {
		return named(c.name, errNilProducer)
	}
	if req.Settings, err = c.settings(opts); err != nil {
		return err
	}
	return c.admit(ctx)
}

func (c *core) getOrElse(ctx context.Context, key string, req *load.Request, audit bool, opts []Option) load.Result {
	if err := cmp.Or(c.checkKey(key), c.prepare(ctx, req, opts)); err != nil {
		return load.Failure(err)
	}
	if bypassed(ctx) {
		if req.View != nil {
			c.countBypass(ctx, 1)
			return load.Failure(ErrNotFound) // Its caller does the producer's work itself.
		}
		return c.bypass(ctx, req, key)[0]
	}
	defer c.loads.End(c.loads.Begin())
	r := c.startReading(ctx, &req.Settings)
	start := c.events.Start()
	watch := c.journal.Watch(key)
	defer watch.Close()
	m := load.Miss{Key: watch, Read: r.loads.Store.Get(ctx, watch, r.op), Audit: audit}
	req.View.Apply(&m.Read)
	if m.Read.Verdict != store.NotMine {
		c.count(ctx, &m.Read, start)
	}
	if err := m.Read.Failure(); err != nil {
		c.events.Swallowed(ctx, "read", key, start, err)
	}
	switch {
	case req.View != nil:
		return r.propagate(watch, r.loads.Viewed(ctx, m, *req, r.runsOwn()))
	case r.runsOwn():
		return r.propagate(watch, r.loads.Shadow(ctx, []load.Miss{m}, req)[0])
	case r.waits(&m, req):
		return r.propagate(watch, r.loads.Load(ctx, m, req))
	case m.Due():
		r.loads.Refresh(ctx, []load.Miss{m}, req)
	}
	return r.propagate(watch, load.Served(&m.Read))
}

// get returns nil if there is no value.
func (c *core) get(ctx context.Context, key string) (*store.Entry, error) {
	if e := c.freshAtHand(ctx, key, nil); e != nil {
		return e, nil
	}
	if err := cmp.Or(c.checkKey(key), c.admit(ctx)); err != nil {
		return nil, err
	}
	if bypassed(ctx) {
		c.countBypass(ctx, 1)
		return nil, nil //nolint:nilnil // There is no value.
	}
	r := c.startReading(ctx, c.defaults.Load())
	start := c.events.Start()
	watch := c.journal.Watch(key)
	defer watch.Close()
	read := r.loads.Store.Get(ctx, watch, r.op)
	c.count(ctx, &read, start)
	result := r.found(watch, &read)
	if result.Entry == nil {
		return nil, c.readFailed(ctx, &r, start, read.Failure())
	}
	return c.deliver(result)
}

// readFailed counts the error of a read that loads nothing, if there is one. In shadow its caller is spared that.
func (c *core) readFailed(ctx context.Context, r *reading, start clock.Time, err error) error {
	err = c.failed(ctx, "get", start, err)
	if r.mode == ModeShadow {
		return nil
	}
	return err
}

// count records a read.
func (c *core) count(ctx context.Context, r *store.Read, start clock.Time) {
	state := r.State()
	if state == store.Missing {
		c.events.Emit(ctx, event.Miss, start, nil)
		return
	}
	inProcess := c.memory != nil || r.From != store.FromBackend
	record := func(kind event.Kind) {
		if inProcess && c.events.Untimed() {
			c.events.Tally(kind)
		} else {
			c.events.Emit(ctx, kind, start, nil)
		}
	}
	if state == store.Stale {
		record(event.StaleHit)
	} else {
		record(event.FreshHit)
	}
	switch r.From {
	case store.FromNear:
		record(event.NearHit)
	case store.FromStandby:
		record(event.StandbyHit)
	case store.FromBackend:
	}
}
