package cached

import (
	"math/rand/v2"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/live"
	"github.com/cached/cached/internal/wire"
)

// entry is what a store holds for a key. It never changes once it is shared.
type entry[V any] struct {
	freshUntil clock.Time
	expiresAt  clock.Time
	keepUntil  clock.Time // the value may stand in for a failed load until then
	*extras               // never nil
	value      V
}

// extras are what most entries lack, kept apart so that those stay small.
type extras struct {
	valueless bool // there is no value: see notFound and claim
	notFound  bool
	tags      []wire.Tag
	claim     claim

	// For a swap, what the entry stands for in its store.
	raw  []byte
	item live.Item
}

// plain is the extras of an entry that has none.
var plain = &extras{}

type state int

const (
	missing state = iota
	stale
	fresh
)

// husk returns an entry that reads as missing, but that a swap can replace.
func husk[V any](x extras) *entry[V] {
	x.valueless, x.notFound = true, false
	return &entry[V]{freshUntil: clock.LongAgo, expiresAt: clock.LongAgo, keepUntil: clock.LongAgo, extras: &x}
}

// newEntry returns an entry of value, with deadlines that start now.
func (c *Cache[V]) newEntry(value V, s *call, tags []wire.Tag) *entry[V] {
	// One share for both, so that jitter never puts Expire before FreshFor.
	share := c.opts.Jitter * rand.Float64() //nolint:gosec // Not a secret.
	shorten := func(d time.Duration) time.Duration {
		return max(d-time.Duration(float64(d)*share), min(d, time.Millisecond))
	}
	now := clock.Now()
	e := &entry[V]{value: value, freshUntil: now.Deadline(shorten(s.FreshFor)), expiresAt: now.Deadline(shorten(s.Expire)), extras: plain}
	e.keepUntil = e.expiresAt.Add(c.opts.StaleIfError)
	if len(tags) > 0 {
		e.extras = &extras{tags: tags}
	}
	return e
}

// newNotFound returns an entry that remembers ErrNotFound, or nil if it is not to be remembered.
func (c *Cache[V]) newNotFound(tags []wire.Tag) *entry[V] {
	if c.opts.NotFoundFor == 0 {
		return nil
	}
	until := clock.Now().Add(c.opts.NotFoundFor)
	return &entry[V]{freshUntil: until, expiresAt: until, keepUntil: until, extras: &extras{valueless: true, notFound: true, tags: tags}}
}

// unstored returns an entry that only carries value to those who wait for it.
func unstored[V any](value V) *entry[V] {
	now := clock.Now()
	return &entry[V]{value: value, freshUntil: now, expiresAt: now, keepUntil: now, extras: plain}
}

func (e *entry[V]) stateAt(now clock.Time) state {
	switch {
	case e == nil || now >= e.expiresAt:
		return missing
	case now >= e.freshUntil:
		return stale
	default:
		return fresh
	}
}

// keptAt reports whether e has a value, if only one to serve when a load fails.
func (e *entry[V]) keptAt(now clock.Time) bool { return e != nil && !e.valueless && now < e.keepUntil }

// err is what a caller gets beside the value.
func (e *entry[V]) err() error {
	if e.notFound {
		return ErrNotFound
	}
	return nil
}

// Deadline is when a store may drop the entry.
func (e *entry[V]) Deadline() clock.Time {
	if e.claim.token != "" {
		return max(e.keepUntil, e.claim.until)
	}
	return e.keepUntil
}

// Payload is what a bound in bytes measures.
func (e *entry[V]) Payload() any {
	if e.valueless {
		return nil
	}
	return e.value
}
