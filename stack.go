package cached

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/coder"
	"github.com/cached/cached/internal/event"
	"github.com/cached/cached/internal/guard"
	"github.com/cached/cached/internal/live"
	"github.com/cached/cached/internal/load"
	"github.com/cached/cached/internal/load/lease"
	"github.com/cached/cached/internal/parallel"
	"github.com/cached/cached/internal/store"
	"github.com/cached/cached/internal/store/near"
	"github.com/cached/cached/internal/store/repeat"
	"github.com/cached/cached/internal/store/standby"
	"github.com/cached/cached/internal/store/tags"
	"github.com/cached/cached/memory"
	"github.com/cached/cached/noop"
)

const (
	// closeGrace bounds each of Close's waits, which a frozen server could prolong.
	closeGrace = 250 * time.Millisecond

	// pipelinedPart is how many keys of a batch are written back together, where that takes one trip.
	pipelinedPart = 8192
	// maxPauses bounds the keys whose failed load is remembered, on a backend whose size is not known.
	maxPauses = 1 << 20
	// standbyEntries bounds what StandbyFor keeps, unless the near tier is larger.
	standbyEntries = 10_000
)

// wire builds the stack of stores and the load engine from the options. Nothing
// else asks which backend or features a cache has.
func (c *Cache[V]) wire(opts Options) error {
	c.events = newRecorder(c.name, opts)
	c.coder = coder.New[V](opts.Codec, c.events.Warn)
	b, err := c.open(opts)
	if err != nil {
		return err
	}
	config := load.Config[V]{
		Events: c.events, Panicked: panicked, PartSize: pipelinedPart, MaxPauses: maxPauses,
		Hold: load.Hold(opts.Hold), MaxLoads: opts.MaxLoads, MaxRefreshes: opts.MaxRefreshes, RetryAfter: opts.RetryAfter,
		StaleIfError: opts.StaleIfError, NotFoundFor: opts.NotFoundFor, Jitter: opts.Jitter,
	}

	keepsLive := false
	c.canMark = c.guard.CanSwap()
	// These go by concrete type, so that a backend that wraps one sees every call.
	switch b := b.(type) {
	case *noop.Backend:
		c.store, c.canMark, config.KeepsNothing, opts.Lease = store.Noop[V]{}, true, true, 0
	case *memory.Backend:
		table := (*live.Table)(b)
		c.store, keepsLive, config.InProcess = c.inMemory(table, opts), true, true
		config.MaxPauses = cmp.Or(4*min(table.Options().MaxEntries, maxPauses), maxPauses)
	default:
		c.store, keepsLive = c.onServer(opts), opts.Near.MaxEntries > 0 || opts.StandbyFor > 0
		if !c.guard.Pipelines() || (opts.Lease > 0 && !c.guard.PipelinesSwaps()) {
			config.PartSize = 1
		}
	}
	c.copies, c.inProcess, c.quick = newCopies(opts.Copy, keepsLive), config.InProcess, !opts.Copy
	config.Store, config.Isolate = c.store, c.isolate
	if opts.Lease > 0 {
		if config.Leases, err = c.leases(opts, b); err != nil {
			return err
		}
	}
	c.loads = load.New(config)
	c.onClose(c.loads.Close)
	c.noteSpan(c.defaults.Load())
	return nil
}

// open returns the backend, and puts the guard before it.
func (c *Cache[V]) open(opts Options) (b backend.Backend, err error) {
	var workers parallel.Group
	c.onClose(func() { workers.Wait(closeGrace) })
	if b = opts.Backend; b == nil {
		if b, err = backend.Open(opts.URL); err != nil {
			return nil, err
		}
		c.onClose(func() { c.closeErr = b.Close() })
	}
	c.guard = guard.New(b, &workers, guard.Hooks{
		Timeout: c.timeout,
		Down: func(server string, cause error) {
			c.events.Logger().Warn("cache server is down: skipping it", "server", server, "error", cause)
		},
		Up: func(server string) { c.events.Logger().Info("cache server is back", "server", server) },
	})
	c.onClose(c.guard.Close)
	return b, nil
}

func (c *Cache[V]) inMemory(table *live.Table, opts Options) store.Store[V] {
	entries := store.NewSharedMemory[V](c.name, opts.Version, table)
	if opts.Backend == nil && isMemoryURL(opts.URL) {
		entries = store.NewMemory[V](c.name, table.Options())
		c.onClose(entries.Close)
	}
	return tags.New(entries, tags.NewBook(c.name, c.guard, table, c.span))
}

func (c *Cache[V]) onServer(opts Options) store.Store[V] {
	format := store.Format[V]{
		Coder: c.coder, Version: opts.Version, CompressAbove: opts.CompressAbove, StaleIfError: opts.StaleIfError,
		Expire: func() time.Duration { return c.defaults.Load().Expire }, Swappable: opts.Lease > 0,
	}
	var s store.Store[V] = tags.New(store.NewRemote(c.name, c.guard, format), tags.NewBook(c.name, c.guard, nil, c.span))
	if opts.Near.MaxEntries > 0 {
		copies := near.New(s, opts.Near.MaxEntries, opts.Near.For, c.guard, c.events)
		c.onClose(func() { copies.Close(closeGrace) })
		s = copies
	}
	repeats := repeat.New(s, c.timeout, c.events)
	c.onClose(func() { repeats.Close(closeGrace) })
	if opts.StandbyFor == 0 {
		return repeats
	}
	spares := standby.New[V](repeats, max(opts.Near.MaxEntries, standbyEntries), opts.StandbyFor, c.guard.Outage)
	c.onClose(spares.Close)
	return spares
}

// timeout is what a healthy server answers within, or 0. No server is to blame for missing a Timeout that lacks its unit.
func (c *Cache[V]) timeout() time.Duration {
	if timeout := c.defaults.Load().Timeout; timeout >= leastTimeout {
		return timeout
	}
	return 0
}

// span is the longest life of an entry with any defaults that the cache has had. It is 0 if that is for ever.
func (c *Cache[V]) span() time.Duration {
	if span := clock.Time(c.longestSpan.Load()); span != clock.Never {
		return time.Duration(span)
	}
	return 0
}

func (c *Cache[V]) noteSpan(defaults *load.Settings) {
	span := int64(clock.Time(0).Deadline(c.loads.Span(defaults)))
	for was := c.longestSpan.Load(); was < span && !c.longestSpan.CompareAndSwap(was, span); {
		was = c.longestSpan.Load()
	}
}

func (c *Cache[V]) leases(opts Options, b backend.Backend) (*lease.Keeper[V], error) {
	if !c.guard.CanSwap() {
		return nil, fmt.Errorf("a Lease needs compare-and-swap, which %T lacks: %w", b, errors.ErrUnsupported)
	}
	if c.guard.ReadsReplicas() {
		c.events.Warn("Lease with reads from replicas: one that lags can serve an older value, and make a key load twice")
	}
	keeper := lease.NewKeeper(c.store, opts.Lease, opts.StaleIfError, c.events)
	c.onClose(func() { keeper.Close(closeGrace) })
	return keeper, nil
}

// onClose has Close call f, before those that were added earlier.
func (c *Cache[V]) onClose(f func()) { c.closers = append(c.closers, f) }

func newRecorder(name string, opts Options) *event.Recorder {
	var hooks event.Hooks
	if onEvent := opts.Observer.OnEvent; onEvent != nil {
		hooks.OnEvent = func(ctx context.Context, kind event.Kind, took time.Duration, err error) {
			onEvent(ctx, Event{Cache: name, Kind: EventKind(kind), Duration: took, Err: err})
		}
	}
	if onLoad := opts.Observer.OnLoad; onLoad != nil {
		hooks.OnLoad = func(ctx context.Context, keys int, refresh bool) (context.Context, func(error)) {
			return onLoad(ctx, LoadInfo{Cache: name, Keys: keys, Refresh: refresh})
		}
	}
	if opts.Observer.OnLocalHits != nil {
		if count := opts.Observer.OnLocalHits(name); count != nil {
			hooks.OnLocalHit = func(kind event.Kind) { count(EventKind(kind)) }
		}
	}
	return event.NewRecorder(name, opts.Logger, hooks)
}
