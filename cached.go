package cached

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/cached/cached/internal/coder"
	"github.com/cached/cached/internal/event"
	"github.com/cached/cached/internal/guard"
	"github.com/cached/cached/internal/load"
	"github.com/cached/cached/internal/store"
	"github.com/cached/cached/internal/wire"
)

const maxKey = 64 << 10

// Cache is a cache of values of type V. Its methods are safe for concurrent use.
//
// Any string of up to 64 KiB is a key. In the backend it stands as name:key.
type Cache[V any] struct {
	name     string
	defaults atomic.Pointer[load.Settings]
	closed   atomic.Bool

	longestSpan atomic.Int64

	store     store.Store[V]
	loads     *load.Engine[V]
	guard     *guard.Guard
	coder     *coder.Coder[V]
	events    *event.Recorder
	copies    copies
	inProcess bool
	canMark   bool
	quick     bool // a hit in this process needs no copy

	closers  []func()
	closing  sync.Once
	closeErr error
}

// New returns a cache outside the registry that [Named] keeps. The name is not
// empty and has no colon. The backend's server need not be up.
func New[V any](name string, opts Options) (*Cache[V], error) {
	if err := cmp.Or(checkName(name), opts.validate()); err != nil {
		return nil, named(name, err)
	}
	opts = opts.withDefaults()
	c := &Cache[V]{name: strings.Clone(name)}
	c.defaults.Store(&load.Settings{
		FreshFor:    opts.FreshFor,
		Expire:      opts.Expire,
		Timeout:     opts.Timeout,
		LoadTimeout: cmp.Or(opts.LoadTimeout, load.DefaultTimeout),
		SoftTimeout: opts.SoftTimeout,
		Tags:        load.Distinct(opts.Tags),
	})
	if err := c.wire(opts); err != nil {
		return nil, errors.Join(named(name, err), c.Close())
	}
	c.warnOfUnits(opts.durations())
	return c, nil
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
	if err := c.check(keys...); err != nil {
		return err
	}
	return ctx.Err()
}

// check is admit for a write, which goes ahead even if its context has ended.
func (c *Cache[V]) check(keys ...string) error {
	if c.closed.Load() {
		return named(c.name, ErrClosed)
	}
	for _, key := range keys {
		if err := checkLength("key", key); err != nil {
			return named(c.name, err)
		}
	}
	return nil
}

// Close cancels the cache's loads, releases those who wait with [ErrClosed],
// closes a backend opened from a URL, and takes the cache out of the registry.
// It does not wait for producers to notice. It is idempotent.
func (c *Cache[V]) Close() error {
	c.closing.Do(func() {
		c.closed.Store(true)
		unregister(c)
		for _, closer := range slices.Backward(c.closers) {
			closer()
		}
	})
	return named(c.name, c.closeErr)
}
