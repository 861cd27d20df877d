package cached

import "context"

// Producer makes the value of a key. Its context has the values of the caller's,
// but not its cancellation or deadline: other callers may want the result.
type Producer[V any] func(ctx context.Context) (V, error)

// GetOrElse returns the value of key. A fresh value is returned. A stale one is
// returned too, and refreshed in the background. Otherwise it waits for a load,
// which simultaneous callers share, and returns what the producer returned.
//
// A backend that fails is a miss. If ctx ends, GetOrElse returns at once, and
// the load goes on for those who come later.
func (c *Cache[V]) GetOrElse(ctx context.Context, key string, produce Producer[V], opts ...Option) (V, error) {
	if len(opts) == 0 && produce != nil {
		if e := c.freshAtHand(ctx, key); e != nil {
			return e.value, nil
		}
	}
	return c.deliver(c.getOrElse(ctx, key, produce, opts))
}

// freshAtHand is a short cut to a fresh value in this process, which getOrElse
// would find too, in half as long again. It returns nil for anything else.
func (c *Cache[V]) freshAtHand(ctx context.Context, key string) *entry[V] {
	if c.atHand == nil || c.closed.Load() || ctx.Err() != nil {
		return nil
	}
	e, now, near := c.atHand.peek(key)
	if e.stateAt(now) != fresh || e.notFound {
		return nil
	}
	c.events.counts.Inc(int(EventFreshHit))
	if near {
		c.events.counts.Inc(int(EventNearHit))
	}
	return e
}

// GetOrElseInfo is [Cache.GetOrElse], and also tells how the call was served.
func (c *Cache[V]) GetOrElseInfo(ctx context.Context, key string, produce Producer[V], opts ...Option) (V, Info, error) {
	a := c.getOrElse(ctx, key, produce, opts)
	value, err := c.deliver(a)
	return value, a.info(), err
}

func (c *Cache[V]) getOrElse(ctx context.Context, key string, produce Producer[V], opts []Option) answer[V] {
	s := c.defaults.Load()
	if len(opts) > 0 {
		own, err := s.with(opts)
		if s = &own; err != nil {
			return answer[V]{err: named(c.name, err)}
		}
	}
	if produce == nil {
		return answer[V]{err: named(c.name, errNilProducer)}
	}
	var deadline loadDeadline
	for {
		if err := c.admit(ctx, key); err != nil {
			return answer[V]{err: err}
		}
		since := c.flights.Now()
		r := c.lookup(ctx, key, s)
		switch r.state() {
		case fresh:
			return hit(r.entry, Fresh)
		case stale:
			c.refresh(ctx, []sighting[V]{{key, r}}, work[V]{call: *s, since: since, one: produce})
			return hit(r.entry, Stale)
		default:
			a := c.load(ctx, []sighting[V]{{key, r}}, work[V]{call: *s, since: since, one: produce}, &deadline)[0]
			if !a.retry {
				return a
			}
		}
	}
}

// lookup reads key for a caller to whom a failure is a miss.
func (c *Cache[V]) lookup(ctx context.Context, key string, s *call) reading[V] {
	start := c.events.start()
	r := c.store.get(ctx, key, s.op())
	c.events.read(ctx, r.state(), r.near, start)
	if r.err != nil {
		c.events.swallowed(ctx, "read", key, start, r.err)
	}
	return r
}

// Get returns the value of key, fresh or stale, and loads nothing. Unlike
// [Cache.GetOrElse], it returns the error of a backend or of a corrupt entry.
func (c *Cache[V]) Get(ctx context.Context, key string) (value V, found bool, err error) {
	if err := c.admit(ctx, key); err != nil {
		return value, false, err
	}
	start := c.events.start()
	r := c.store.get(ctx, key, c.defaults.Load().op())
	c.events.read(ctx, r.state(), r.near, start)
	if r.state() == missing || r.entry.notFound {
		return value, false, c.failed(ctx, "get", start, r.err)
	}
	value, err = c.deliver(hit(r.entry, Fresh))
	return value, err == nil, err
}
