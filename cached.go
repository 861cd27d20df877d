package cached

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/crew"
	"github.com/cached/cached/internal/flight"
	"github.com/cached/cached/internal/guard"
	"github.com/cached/cached/internal/live"
	"github.com/cached/cached/internal/wire"
	"github.com/cached/cached/memory"
	"github.com/cached/cached/noop"
)

const (
	maxKey = 64 << 10

	// closeGrace bounds each of Close's waits, which a frozen server could prolong.
	closeGrace = 250 * time.Millisecond
)

// Cache is a cache of values of type V. Its methods are safe for concurrent use.
//
// Any string of up to 64 KiB is a key. In the backend it stands as name:key.
type Cache[V any] struct {
	name     string
	opts     Options
	defaults atomic.Pointer[call]
	closed   atomic.Bool

	store     store[V]
	atHand    peeker[V] // nil if a hit takes more than to count it
	keepsLive bool      // hits share one value
	keepsNone bool
	tags      *tagBook
	guard     *guard.Guard
	flights   *flight.Group[*entry[V], basis]
	pauses    pauses
	events    *events

	workers crew.Crew // need the backend until they end, to release leases and announce evictions
	helpers crew.Crew
	closers []func() error
	close   func() error
}

// New returns a cache outside the registry that [Named] keeps. The name is not
// empty and has no colon. The backend's server need not be up.
func New[V any](name string, opts Options) (*Cache[V], error) {
	if err := cmp.Or(checkName(name), opts.validate()); err != nil {
		return nil, named(name, err)
	}
	opts = opts.withDefaults()
	c := &Cache[V]{name: name, opts: opts, pauses: newPauses(opts.RetryAfter), events: newEvents(name, opts)}
	c.close = sync.OnceValue(c.shutDown)
	c.defaults.Store(&call{
		FreshFor:    opts.FreshFor,
		Expire:      opts.Expire,
		Timeout:     opts.Timeout,
		LoadTimeout: cmp.Or(opts.LoadTimeout, defaultLoadTimeout),
		Tags:        distinct(opts.Tags),
	})

	b := opts.Backend
	if b == nil {
		var err error
		if b, err = backend.Open(opts.URL); err != nil {
			return nil, named(name, err)
		}
		c.closers = append(c.closers, b.Close)
	}
	c.guard = guard.New(b, &c.helpers, guard.Hooks{
		Timeout: func() time.Duration { return c.defaults.Load().Timeout },
		Down:    c.events.serverDown,
		Up:      c.events.serverUp,
	})
	c.flights = flight.NewGroup[*entry[V], basis](flight.Hold(opts.Hold), opts.MaxRefreshes, &c.workers)
	if opts.Lease > 0 && !c.guard.CanSwap() {
		err := fmt.Errorf("a Lease needs compare-and-swap, which %T lacks: %w", b, errors.ErrUnsupported)
		return nil, errors.Join(named(name, err), c.Close())
	}
	c.tags = newTagBook(name, c.guard)
	c.store = c.newStore(b)
	if !opts.Copy && opts.Observer.OnEvent == nil {
		c.atHand, _ = c.store.(peeker[V])
	}
	return c, nil
}

func (c *Cache[V]) newStore(b backend.Backend) store[V] {
	k := keyspace{tagBook: c.tags, guard: c.guard, prefix: c.name + ":"}
	// These go by concrete type, so that a backend that wraps one sees every call.
	switch b := b.(type) {
	case *noop.Backend:
		c.keepsNone = true
		return emptyStore[V]{}
	case *memory.Backend:
		c.keepsLive = true
		return newLiveStore[V](k, (*live.Table)(b))
	}
	remote := &remoteStore[V]{k, format[V]{c.opts.Codec, c.opts.CompressAbove, c.opts.StaleIfError, c.opts.Lease > 0}}
	if c.opts.Near.MaxEntries == 0 {
		return remote
	}
	c.keepsLive = true
	near := newNearStore[V](remote, c.opts.Near)
	c.closers = append(c.closers, near.close)
	if c.guard.CanBroadcast() {
		near.link = startNearLink(c.flights.Life(), near.nearLedger, c.guard, c.events, &c.workers)
	}
	return near
}

func checkName(name string) error {
	if !wire.ValidName(name) {
		return errors.New("bad name: it must not be empty or have a colon")
	}
	return nil
}

// Name returns the cache's name.
func (c *Cache[V]) Name() string { return c.name }

// admit returns the reason that a call cannot go ahead, if there is one.
func (c *Cache[V]) admit(ctx context.Context, keys ...string) error {
	if c.closed.Load() {
		return named(c.name, ErrClosed)
	}
	for _, key := range keys {
		if len(key) > maxKey {
			return named(c.name, fmt.Errorf("key of %d bytes is %w: the limit is 64 KiB", len(key), ErrTooLarge))
		}
	}
	return ctx.Err()
}

// Close cancels the cache's loads, releases those who wait with [ErrClosed],
// closes a backend opened from a URL, and takes the cache out of the registry.
// It does not wait for producers to notice. It is idempotent.
func (c *Cache[V]) Close() error { return c.close() }

func (c *Cache[V]) shutDown() error {
	c.closed.Store(true)
	unregister(c)
	c.flights.Close()
	if c.opts.Lease > 0 || c.opts.Near.MaxEntries > 0 {
		c.workers.Wait(closeGrace)
	}
	c.guard.Close()
	c.workers.Wait(closeGrace)
	var errs []error
	for _, closer := range c.closers {
		errs = append(errs, closer())
	}
	c.pauses.close()
	c.helpers.Wait(closeGrace)
	return named(c.name, errors.Join(errs...))
}
