package cached

import (
	"cmp"
	"slices"
	"time"

	"github.com/cached/cached/internal/load"
)

// Option overrides one of a cache's defaults for a call, or changes it in
// [Cache.SetDefaults]. An explicit zero overrides too. A shared load uses the
// options of the caller whose producer runs.
type Option struct {
	kind     optionKind
	duration time.Duration
	tags     []string
}

// optionKind is the name of an option.
type optionKind string

const (
	freshForOption    optionKind = "FreshFor"
	expireOption      optionKind = "Expire"
	timeoutOption     optionKind = "Timeout"
	loadTimeoutOption optionKind = "LoadTimeout"
	softTimeoutOption optionKind = "SoftTimeout"
	tagsOption        optionKind = "Tags"
	noStoreOption     optionKind = "NoStore"
)

// FreshFor overrides [Options.FreshFor].
func FreshFor(d time.Duration) Option { return Option{kind: freshForOption, duration: d} }

// Expire overrides [Options.Expire].
func Expire(d time.Duration) Option { return Option{kind: expireOption, duration: d} }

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

// Defaults are the settings of a call that has no options.
type Defaults struct {
	FreshFor    time.Duration
	Expire      time.Duration
	Timeout     time.Duration
	LoadTimeout time.Duration // negative means none
	Tags        []string
	NoStore     bool
	SoftTimeout time.Duration
}

// apply changes s by opts. Its Tags may then be the caller's own, and have repeats.
func apply(s *load.Settings, opts []Option) error {
	for _, opt := range opts {
		var err error
		switch opt.kind {
		case freshForOption:
			s.FreshFor, err = opt.duration, notNegative("FreshFor", opt.duration)
		case expireOption:
			s.Expire, err = opt.duration, notNegative("Expire", opt.duration)
		case timeoutOption:
			s.Timeout, err = opt.duration, notNegative("Timeout", opt.duration)
		case softTimeoutOption:
			s.SoftTimeout, err = opt.duration, notNegative("SoftTimeout", opt.duration)
		case loadTimeoutOption:
			s.LoadTimeout = cmp.Or(opt.duration, load.DefaultTimeout)
		case tagsOption:
			err = checkTags(opt.tags)
			if len(s.Tags) == 0 {
				s.Tags = opt.tags
			} else {
				s.Tags = slices.Concat(s.Tags, opt.tags)
			}
		case noStoreOption:
			s.NoStore = true
		}
		if err != nil {
			return err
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
	defaults := Defaults(*c.core.defaults.Load())
	defaults.Tags = slices.Clone(defaults.Tags)
	return defaults
}
