package cached

import (
	"context"
	"errors"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/guard"
)

// nearStore keeps decoded copies of a remote store's entries.
type nearStore[V any] struct {
	*nearLedger
	remote store[V]
	life   time.Duration
	link   *nearLink // nil if the backend cannot broadcast
}

// nearCopy is an entry in the near tier.
type nearCopy[V any] struct {
	entry[V]
	until clock.Time
	since nearMark
}

// Deadline is when the copy may no longer be served.
func (c *nearCopy[V]) Deadline() clock.Time { return c.until }

func newNearStore[V any](remote store[V], opts Near) *nearStore[V] {
	return &nearStore[V]{nearLedger: newNearLedger(opts), remote: remote, life: opts.For}
}

func (s *nearStore[V]) get(ctx context.Context, key string, op guard.Op) reading[V] {
	if e, now, near := s.peek(key); near {
		return reading[V]{entry: e, at: now, near: true}
	}
	since := s.mark()
	r := s.remote.get(ctx, key, op)
	s.refill(key, r, since)
	return r
}

func (s *nearStore[V]) peek(key string) (e *entry[V], now clock.Time, near bool) {
	c, ok := s.table.Get(s.key(key)).(*nearCopy[V])
	if !ok {
		return nil, 0, false
	}
	if now = clock.Now(); now < c.until && s.vouchesFor(&c.since, c.tags, now) {
		return &c.entry, now, true
	}
	return nil, 0, false
}

func (s *nearStore[V]) getMany(ctx context.Context, keys []string, op guard.Op) []reading[V] {
	readings := make([]reading[V], len(keys))
	var (
		far []string
		at  []int
	)
	for i, key := range keys {
		if e, now, near := s.peek(key); near {
			readings[i] = reading[V]{entry: e, at: now, near: true}
		} else {
			far, at = append(far, key), append(at, i)
		}
	}
	for n, r := range s.reread(ctx, far, op) {
		readings[at[n]] = r
	}
	return readings
}

func (s *nearStore[V]) reread(ctx context.Context, keys []string, op guard.Op) []reading[V] {
	since := s.mark()
	readings := s.remote.reread(ctx, keys, op)
	for i, r := range readings {
		s.refill(keys[i], r, since)
	}
	return readings
}

// refill makes the copy of key agree with a read that began at since.
func (s *nearStore[V]) refill(key string, r reading[V], since nearMark) {
	if !r.unreachable() {
		s.fill(key, since, s.newCopy(r.entry, since))
	}
}

// newCopy returns nil for an entry that would not be served.
func (s *nearStore[V]) newCopy(e *entry[V], since nearMark) nearItem {
	if e.stateAt(since.at) == missing {
		return nil
	}
	c := &nearCopy[V]{entry: *e, until: min(since.at.Add(s.life), e.expiresAt), since: since}
	if e.raw != nil {
		x := *e.extras
		x.raw, c.extras = nil, &x // Swaps start from a reread, never from a copy.
	}
	return c
}

func (s *nearStore[V]) apply(ctx context.Context, changes []change[V], op guard.Op) []error {
	marks := make([]nearMark, len(changes))
	for i, to := range changes {
		marks[i] = s.beginWrite(to.key)
	}
	errs := s.remote.apply(ctx, changes, op)
	var done, doubtful []string
	for i, to := range changes {
		s.finishWrite(to, marks[i], errs[i] == nil)
		if errs[i] == nil {
			done = append(done, to.key)
		} else if mayHaveLanded(errs[i]) {
			doubtful = append(doubtful, to.key)
		}
	}
	s.link.announce(ctx, notice{Keys: done}, op)
	s.link.owe(notice{Keys: doubtful})
	return errs
}

func (s *nearStore[V]) swap(ctx context.Context, old *entry[V], to change[V], op guard.Op) (bool, error) {
	if to.entry != nil && to.entry.claim.token != "" {
		return s.remote.swap(ctx, old, to, op) // A claim changes no value.
	}
	mark := s.beginWrite(to.key)
	swapped, err := s.remote.swap(ctx, old, to, op)
	s.finishWrite(to, mark, swapped)
	if swapped || err != nil {
		s.tell(ctx, notice{Keys: []string{to.key}}, op, err)
	}
	return swapped, err
}

// finishWrite keeps a copy of what was written, unless it has tags: those may
// have been invalidated since its producer started, which only a read can tell.
func (s *nearStore[V]) finishWrite(to change[V], since nearMark, written bool) {
	var c nearItem
	if written && to.entry != nil && len(to.entry.tags) == 0 {
		c = s.newCopy(to.entry, since)
	}
	s.endWrite(to.key, since, c)
}

func (s *nearStore[V]) invalidate(ctx context.Context, tags []string, op guard.Op) error {
	return s.evictAfter(ctx, notice{Tags: tags}, op, s.remote.invalidate(ctx, tags, op))
}

func (s *nearStore[V]) clear(ctx context.Context, op guard.Op) error {
	return s.evictAfter(ctx, notice{All: true}, op, s.remote.clear(ctx, op))
}

// evictAfter evicts everywhere after a write that ended with err, and returns err.
func (s *nearStore[V]) evictAfter(ctx context.Context, n notice, op guard.Op, err error) error {
	s.evict(n)
	s.tell(ctx, n, op, err)
	return err
}

// tell lets the other instances know of a write that ended with err.
func (s *nearStore[V]) tell(ctx context.Context, n notice, op guard.Op, err error) {
	if err == nil {
		s.link.announce(ctx, n, op)
	} else if mayHaveLanded(err) {
		s.link.owe(n)
	}
}

func mayHaveLanded(err error) bool {
	return !errors.Is(err, ErrUnavailable) && !errors.Is(err, ErrTooLarge)
}
