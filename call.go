package cached

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/load"
)

// Option overrides one of a cache's defaults for a call, or changes it in
// [Cache.SetDefaults]. An explicit zero overrides too. A shared load uses the
// options of the caller whose producer runs.
type Option struct {
	kind     optionKind
	duration time.Duration
	at       time.Time
	view     *load.View
	tags     []string
}

// optionKind is the name of an option.
type optionKind string

const (
	freshForOption     optionKind = "FreshFor"
	expireOption       optionKind = "Expire"
	timeoutOption      optionKind = "Timeout"
	loadTimeoutOption  optionKind = "LoadTimeout"
	softTimeoutOption  optionKind = "SoftTimeout"
	expireAtOption     optionKind = "ExpireAt"
	staleIfErrorOption optionKind = "StaleIfError"
	tagsOption         optionKind = "Tags"
	viewOption         optionKind = "View"
	noStoreOption      optionKind = "NoStore"
)

// FreshFor overrides [Options.FreshFor].
func FreshFor(d time.Duration) Option { return Option{kind: freshForOption, duration: d} }

// Expire overrides [Options.Expire].
func Expire(d time.Duration) Option { return Option{kind: expireOption, duration: d} }

// ExpireAt ends a value at t: from then on nobody gets it from the cache, not even
// as a fallback. It only shortens what Expire and StaleIfError allow. If t has
// passed, or is zero, nothing is stored and the older value is removed.
func ExpireAt(t time.Time) Option { return Option{kind: expireAtOption, at: t} }

// StaleIfError overrides [Options.StaleIfError]. It is stored with the value,
// for every instance to go by. The call itself also takes no older fallback.
func StaleIfError(d time.Duration) Option { return Option{kind: staleIfErrorOption, duration: d} }

// Timeout overrides [Options.Timeout].
func Timeout(d time.Duration) Option { return Option{kind: timeoutOption, duration: d} }

// LoadTimeout overrides [Options.LoadTimeout].
func LoadTimeout(d time.Duration) Option { return Option{kind: loadTimeoutOption, duration: d} }

// SoftTimeout overrides [Options.SoftTimeout].
func SoftTimeout(d time.Duration) Option { return Option{kind: softTimeoutOption, duration: d} }

// Tags adds to [Options.Tags].
func Tags(tags ...string) Option { return Option{kind: tagsOption, tags: tags} }

// NoStore keeps a result out of the cache. A read still uses a cached value,
// but does not refresh it. A write removes the older value.
func NoStore() Option { return Option{kind: noStoreOption} }

func init() {
	load.AsOption = func(v *load.View) any { return Option{kind: viewOption, view: v} }
}

// Defaults are the settings of a call that has no options.
type Defaults struct {
	FreshFor     time.Duration
	Expire       time.Duration
	Timeout      time.Duration
	LoadTimeout  time.Duration // negative means none
	Tags         []string
	NoStore      bool
	SoftTimeout  time.Duration
	StaleIfError time.Duration
}

// apply changes s by opts. Its Tags may then be the caller's own, and have repeats.
func apply(s *load.Settings, opts []Option) error {
	for _, opt := range opts {
		if opt.kind != loadTimeoutOption { // There, a negative duration means none.
			if err := notNegative(string(opt.kind), opt.duration); err != nil {
				return err
			}
		}
		switch opt.kind {
		case freshForOption:
			s.FreshFor = opt.duration
		case expireOption:
			s.Expire = opt.duration
		case expireAtOption:
			s.ExpireAt = min(s.ExpireAt, clock.ReadWall().At(opt.at))
		case staleIfErrorOption:
			s.StaleIfError = opt.duration
			s.OwnStaleIfError = true
		case timeoutOption:
			s.Timeout = opt.duration
		case softTimeoutOption:
			s.SoftTimeout = opt.duration
		case loadTimeoutOption:
			s.LoadTimeout = cmp.Or(opt.duration, load.DefaultTimeout)
		case tagsOption:
			if err := checkTags(opt.tags); err != nil {
				return err
			}
			if len(s.Tags) == 0 {
				s.Tags = opt.tags
			} else {
				s.Tags = slices.Concat(s.Tags, opt.tags)
			}
		case viewOption:
			s.View = opt.view
		case noStoreOption:
			s.NoStore = true
		}
	}
	return nil
}

// own returns opts in a form that refers to nothing of the caller's.
func own(opts []Option) []Option {
	opts = slices.Clone(opts)
	for i := range opts {
		opts[i].tags = load.Distinct(opts[i].tags)
	}
	return opts
}

// settings returns the defaults, with opts.
func (c *core) settings(opts []Option) (load.Settings, error) {
	s := *c.defaults.Load()
	if len(opts) == 0 {
		return s, nil
	}
	c.warnOfCallUnits(opts)
	err := apply(&s, opts)
	return s, named(c.name, err)
}

// SetDefaults applies opts to the cache's defaults, and leaves the rest as they
// are. It is safe while the cache is in use. On an error nothing changes.
func (c *Cache[V]) SetDefaults(opts ...Option) error { return c.core.setDefaults(opts) }

func (c *core) setDefaults(opts []Option) error {
	if err := c.checkOpen(); err != nil {
		return err
	}
	if slices.ContainsFunc(opts, func(opt Option) bool { return opt.kind == expireAtOption }) {
		return named(c.name, errors.New("ExpireAt is for one call or result, and cannot be a default"))
	}
	c.warnOfCallUnits(opts)
	for {
		old := c.defaults.Load()
		next := *old
		if err := apply(&next, opts); err != nil {
			return named(c.name, err)
		}
		c.noteSpan(&next)
		next.Tags = load.Distinct(next.Tags)
		if c.defaults.CompareAndSwap(old, &next) {
			return nil
		}
	}
}

// Defaults returns the cache's current defaults.
func (c *Cache[V]) Defaults() Defaults {
	s := c.core.defaults.Load()
	return Defaults{
		FreshFor: s.FreshFor, Expire: s.Expire, Timeout: s.Timeout, LoadTimeout: s.LoadTimeout,
		Tags: slices.Clone(s.Tags), NoStore: s.NoStore, SoftTimeout: s.SoftTimeout, StaleIfError: s.StaleIfError,
	}
}
