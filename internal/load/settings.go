package load

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/store"
	"github.com/cached/cached/internal/wire"
)

// DefaultTimeout is the LoadTimeout of a cache that names none.
const DefaultTimeout = time.Minute

// Settings are those of one call, as in cached.Defaults. Their Tags never change.
type Settings struct {
	FreshFor    time.Duration
	Expire      time.Duration
	Timeout     time.Duration
	LoadTimeout time.Duration
	Tags        []string
	NoStore     bool
	SoftTimeout time.Duration

	View            *View
	ExpireAt        clock.Time // Never if there is none
	StaleIfError    time.Duration
	OwnStaleIfError bool // it is not the one in the cache's Options
}

// Expired reports whether it is too late to store anything.
func (s *Settings) Expired() bool { return s.ExpireAt != clock.Never && s.ExpireAt <= clock.Now() }

// fallsBackOn reports whether a call may get e in place of a failed load.
func (s *Settings) fallsBackOn(e *store.Entry, now clock.Time) bool {
	return e.Kept(now) && (!s.OwnStaleIfError || now < e.ExpiresAt.Add(s.StaleIfError))
}

// share returns an nth of LoadTimeout, or of the default if there is none.
func (s *Settings) share(n time.Duration) time.Duration {
	if s.LoadTimeout < 0 {
		return DefaultTimeout / n
	}
	return s.LoadTimeout / n
}

// ReadOp is for a caller's read, which skips a server that is down.
func (s *Settings) ReadOp() store.Op { return store.Op{Timeout: s.Timeout, Tags: s.Tags} }

// WriteOp is for the writes that the user asks for, which are always tried.
func (s *Settings) WriteOp() store.Op { return store.Op{Timeout: s.Timeout, Insist: true} }

// briefOp is for the steps before a producer, which must leave its callers time even if the backend is frozen.
func (s *Settings) briefOp() store.Op {
	op := store.Op{Timeout: s.Timeout, Tags: s.Tags, Direct: true}
	if share := s.LoadTimeout / 4; share > 0 && (op.Timeout == 0 || op.Timeout > share) {
		op.Timeout = share
	}
	return op
}

// writeBackOp always has a timeout, since writes to the key wait for it.
func (s *Settings) writeBackOp() store.Op {
	return store.Op{Timeout: cmp.Or(s.Timeout, max(s.LoadTimeout, DefaultTimeout)), By: journal.ByLoad}
}

// Span is the longest time from a write that a load can miss until its entry is gone. It is 0 if that is never.
func (c *Config) Span(s *Settings) time.Duration {
	if s.Expire == 0 {
		return 0
	}
	load := s.LoadTimeout
	if load < 0 {
		load = time.Hour
	}
	life := max(clock.Time(s.Expire).Add(s.StaleIfError), clock.Time(c.NotFoundFor))
	return time.Duration(life.Add(load).Add(c.ReplicaLag))
}

// Date gives a new entry its tags, and deadlines that start now.
func (c *Config) Date(e *store.Entry, s *Settings, tags []wire.Tag) {
	freshFor, expire := s.FreshFor, s.Expire
	if c.Jitter > 0 {
		// One share for both, so that jitter never puts Expire before FreshFor.
		share := c.Jitter * rand.Float64() //nolint:gosec // Not a secret.
		shorten := func(d time.Duration) time.Duration {
			return max(d-time.Duration(float64(d)*share), min(d, time.Millisecond))
		}
		freshFor, expire = shorten(freshFor), shorten(expire)
	}
	now := clock.Now()
	e.FreshUntil = now.Deadline(freshFor)
	e.ExpiresAt = now.Deadline(expire)
	e.Made = now
	e.Written = now
	e.Extras = c.Plain
	if len(tags) > 0 || s.OwnStaleIfError || s.ExpireAt != clock.Never {
		e.Extras = &store.Extras{Tags: tags, StaleIfError: s.StaleIfError, OwnStaleIfError: s.OwnStaleIfError}
	}
	if s.ExpireAt != clock.Never {
		e.ExpiresAt = min(e.ExpiresAt, s.ExpireAt)
		e.StaleIfError = min(e.StaleIfError, e.ExpiresAt.Until(s.ExpireAt))
		e.OwnStaleIfError = true
	}
}

// newAbsence returns an entry that says ErrNotFound.
func (c *Config) newAbsence(s *Settings, tags []wire.Tag) *store.Entry {
	now := clock.Now()
	until := min(now.Deadline(c.NotFoundFor), s.ExpireAt)
	extras := &store.Extras{Kind: store.NotFound, Tags: tags}
	return &store.Entry{FreshUntil: until, ExpiresAt: until, Written: now, Extras: extras}
}

// Distinct returns copies of the strings of the lists, sorted and without repeats.
func Distinct(lists ...[]string) []string {
	all := slices.Concat(lists...)
	slices.Sort(all)
	all = slices.Compact(all)
	for i, s := range all {
		all[i] = strings.Clone(s)
	}
	return all
}

func has(sorted []string, tag string) bool {
	_, found := slices.BinarySearch(sorted, tag)
	return found
}
