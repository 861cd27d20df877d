package cached

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/cached/cached/internal/guard"
)

// Option overrides one of a cache's defaults for a call, or changes it in
// [Cache.SetDefaults]. An explicit zero overrides too. A shared load uses the
// options of the caller whose producer runs.
type Option struct {
	kind     optionKind
	duration time.Duration
	tags     []string
}

type optionKind int

const (
	freshForOption optionKind = iota + 1
	expireOption
	timeoutOption
	loadTimeoutOption
	tagsOption
	noStoreOption
)

// FreshFor overrides [Options.FreshFor].
func FreshFor(d time.Duration) Option { return Option{kind: freshForOption, duration: d} }

// Expire overrides [Options.Expire].
func Expire(d time.Duration) Option { return Option{kind: expireOption, duration: d} }

// Timeout overrides [Options.Timeout].
func Timeout(d time.Duration) Option { return Option{kind: timeoutOption, duration: d} }

// LoadTimeout overrides [Options.LoadTimeout].
func LoadTimeout(d time.Duration) Option { return Option{kind: loadTimeoutOption, duration: d} }

// Tags adds to [Options.Tags].
func Tags(tags ...string) Option { return Option{kind: tagsOption, tags: tags} }

// NoStore keeps a result out of the cache. A read still uses a cached value,
// but does not refresh it. A write removes the older value.
func NoStore() Option { return Option{kind: noStoreOption} }

// Defaults are the settings of a call that has no options.
type Defaults struct {
	FreshFor    time.Duration
	Expire      time.Duration
	Timeout     time.Duration
	LoadTimeout time.Duration // negative means none
	Tags        []string
	NoStore     bool
}

// call is the settings of one call. Its Tags are sorted, distinct, and never changed.
type call Defaults

const defaultLoadTimeout = time.Minute

func (s call) with(opts []Option) (call, error) {
	for _, opt := range opts {
		var err error
		switch opt.kind {
		case freshForOption:
			s.FreshFor, err = opt.duration, notNegative("FreshFor", opt.duration)
		case expireOption:
			s.Expire, err = opt.duration, notNegative("Expire", opt.duration)
		case timeoutOption:
			s.Timeout, err = opt.duration, notNegative("Timeout", opt.duration)
		case loadTimeoutOption:
			s.LoadTimeout = cmp.Or(opt.duration, defaultLoadTimeout)
		case tagsOption:
			s.Tags, err = distinct(s.Tags, opt.tags), checkTags(opt.tags)
		case noStoreOption:
			s.NoStore = true
		}
		if err != nil {
			return s, err
		}
	}
	return s, nil
}

// op is for operations that may skip a server that is down.
func (s *call) op() guard.Op { return guard.Op{Timeout: s.Timeout} }

// briefOp is for the steps around a producer, which must leave it time even if the backend is frozen.
func (s *call) briefOp() guard.Op {
	op := s.op()
	if share := s.LoadTimeout / 4; share > 0 && (op.Timeout == 0 || op.Timeout > share) {
		op.Timeout = share
	}
	return op
}

// insist is for writes that the user asked for, which are always tried.
func (s *call) insist() guard.Op { return guard.Op{Timeout: s.Timeout, Insist: true} }

// distinct returns the strings of the lists, sorted and without repeats, in a new slice.
func distinct(lists ...[]string) []string {
	all := slices.Concat(lists...)
	slices.Sort(all)
	return slices.Compact(all)
}

// SetDefaults applies opts to the cache's defaults, and leaves the rest as they
// are. It is safe while the cache is in use. On an error nothing changes.
func (c *Cache[V]) SetDefaults(opts ...Option) error {
	if c.closed.Load() {
		return named(c.name, ErrClosed)
	}
	for {
		old := c.defaults.Load()
		next, err := old.with(opts)
		if err != nil || c.defaults.CompareAndSwap(old, &next) {
			return named(c.name, err)
		}
	}
}

// Defaults returns the cache's current defaults.
func (c *Cache[V]) Defaults() Defaults {
	defaults := Defaults(*c.defaults.Load())
	defaults.Tags = slices.Clone(defaults.Tags)
	return defaults
}

// Override sets [FreshFor], [Expire] or [NoStore] for the result of the producer
// whose context is ctx. With any other context it does nothing.
//
// After any other option, or a negative duration, the result is returned but
// not stored, and the mistake is logged.
func Override(ctx context.Context, opts ...Option) {
	if o, ok := ctx.Value(overridesKey{}).(*overrides); ok {
		o.mu.Lock()
		defer o.mu.Unlock()
		o.opts = append(o.opts, opts...)
	}
}

type overridesKey struct{}

// overrides collects what one producer passes to Override.
type overrides struct {
	mu   sync.Mutex
	opts []Option
}

func (o *overrides) applyTo(s call) (call, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, opt := range o.opts {
		if opt.kind == timeoutOption || opt.kind == loadTimeoutOption || opt.kind == tagsOption {
			return s, errors.New("only FreshFor, Expire and NoStore can be overridden")
		}
	}
	return s.with(o.opts)
}
