package cached

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/coder"
	"github.com/cached/cached/internal/event"
	"github.com/cached/cached/internal/guard"
	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/load"
	"github.com/cached/cached/internal/parallel"
	"github.com/cached/cached/internal/store"
	"github.com/cached/cached/internal/store/lag"
	"github.com/cached/cached/internal/store/ordered"
	"github.com/cached/cached/internal/wire"
)

const maxKey = 64 << 10

// Cache is a cache of values of type V. Its methods are safe for concurrent use.
//
// Any string of up to 64 KiB is a key. In the backend it stands as name:key.
type Cache[V any] struct{ core core }

// core is all of a cache that does not depend on V. Each type that a program
// caches gets its own copy of generic code, so the methods of Cache only convert values.
type core struct {
	name     string
	names    wire.Names
	defaults atomic.Pointer[load.Settings]
	mode     atomic.Int64
	audit    float64
	closed   atomic.Bool
	writing  atomic.Int64 // calls that Close lets finish

	longestSpan atomic.Int64 // a clock.Time: see span

	values  valueType
	group   *group
	journal *journal.Journal
	lag     *lag.Log
	ordered *ordered.Store // the layer of store that repeats failed writes
	peeker  store.Peeker   // the layer of store that has entries at hand
	store   store.Store
	memory  *store.Memory // the bottom of store, if that is in this process
	loads   *load.Engine
	guard   *guard.Guard
	coder   *coder.Coder
	events  *event.Recorder

	localEntries func() int

	copies  copies
	canMark bool

	workers  parallel.Group
	closers  []func()
	closing  sync.Once
	closeErr error
}

// New returns a cache outside the registry that [Named] keeps. The name is not
// empty and has no colon. The backend's server need not be up.
func New[V any](name string, opts Options) (*Cache[V], error) {
	c := &Cache[V]{}
	if err := c.core.init(name, opts, typeOf[V]()); err != nil {
		return nil, err
	}
	return c, nil
}

func (c *core) init(name string, opts Options, values valueType) error {
	if err := cmp.Or(checkName(name), opts.validate()); err != nil {
		return named(name, err)
	}
	opts = opts.withDefaults()
	c.name = strings.Clone(name)
	c.values = values
	c.names = wire.Names{Prefix: opts.Prefix, Cache: c.name, Group: opts.Group}
	c.localEntries = func() int { return 0 }
	c.audit = opts.Audit
	c.mode.Store(int64(opts.Mode))
	c.defaults.Store(&load.Settings{
		FreshFor:     opts.FreshFor,
		Expire:       opts.Expire,
		Timeout:      opts.Timeout,
		LoadTimeout:  cmp.Or(opts.LoadTimeout, load.DefaultTimeout),
		SoftTimeout:  opts.SoftTimeout,
		Tags:         load.Distinct(opts.Tags),
		StaleIfError: opts.StaleIfError,
		ExpireAt:     clock.Never,
	})
	if err := c.wire(opts); err != nil {
		return errors.Join(named(name, err), c.close())
	}
	c.warnOfUnits(opts.durations())
	return nil
}

func checkName(name string) error {
	if !wire.ValidName(name) {
		return errors.New("bad name: it must not be empty or have a colon")
	}
	return nil
}

// Name returns the cache's name.
func (c *Cache[V]) Name() string { return c.core.name }

// admit returns the reason that a call cannot go ahead, if there is one.
func (c *core) admit(ctx context.Context) error { return cmp.Or(c.checkOpen(), ctx.Err()) }

func (c *core) checkOpen() error {
	if c.closed.Load() {
		return named(c.name, ErrClosed)
	}
	return nil
}

func (c *core) checkKey(key string) error { return named(c.name, checkLength("key", key)) }

// Close cancels the cache's loads, releases those who wait with [ErrClosed],
// closes a backend opened from a URL, and takes the cache out of the registry.
// It waits briefly for writes under way, but not for producers to notice. It is idempotent.
// [Cache.Shutdown] lets them finish first.
func (c *Cache[V]) Close() error { return c.core.close() }

// Shutdown is [Cache.Close], after the work under way has ended or ctx has. It starts no more
// refreshes, and waits for the loads, refreshes and writes that have begun, and for failed
// writes to be repeated. Other calls work as usual meanwhile.
//
// If ctx ends first, Shutdown closes the cache all the same, and returns ctx's error.
func (c *Cache[V]) Shutdown(ctx context.Context) error { return c.core.shutdown(ctx) }

func (c *core) shutdown(ctx context.Context) error {
	done := c.loads.Drain(ctx)
	for done && c.checkOpen() == nil && c.journal.CountPending() > 0 {
		done = clock.Sleep(ctx, time.Millisecond)
	}
	if !done {
		return errors.Join(named(c.name, fmt.Errorf("shutdown: %w", ctx.Err())), c.close())
	}
	return c.close()
}

func (c *core) close() error {
	c.closing.Do(func() {
		c.closed.Store(true)
		unregister(c)
		for _, closer := range slices.Backward(c.closers) {
			closer()
		}
	})
	return named(c.name, c.closeErr)
}
