package cached

import (
	"context"
	"errors"
	"slices"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/flight"
	"github.com/cached/cached/internal/stamp"
	"github.com/cached/cached/internal/wire"
)

// sighting is what a caller read for a key.
type sighting[V any] struct {
	key string
	reading[V]
}

// work is what a caller offers to do for the keys that it wants.
type work[V any] struct {
	call
	since stamp.Stamp // from before the caller's read
	one   Producer[V]
	many  func(ctx context.Context, missing []string) (map[string]V, error) // in place of one

	refresh bool
	sawNone bool // the backend held nothing at all for these keys
}

// basis is what a running producer's result rests on, which another process can take away.
type basis struct {
	token string // of the claim on the key, if there is one
	tags  []wire.Tag
}

// loadDeadline bounds a caller's whole wait, however often it has to look again.
type loadDeadline struct {
	at  clock.Time
	set bool
}

// load waits for a load of each key that the caller missed, and returns an answer for each.
func (c *Cache[V]) load(ctx context.Context, misses []sighting[V], w work[V], deadline *loadDeadline) []answer[V] {
	if len(misses) == 0 {
		return nil
	}
	if err := c.admit(ctx); err != nil {
		return slices.Repeat([]answer[V]{{err: err}}, len(misses))
	}
	start := clock.Now()
	if !deadline.set {
		*deadline = loadDeadline{start.Deadline(w.LoadTimeout), true}
	}
	keys := make([]string, len(misses))
	for i, miss := range misses {
		keys[i] = miss.key
	}
	w.sawNone = !slices.ContainsFunc(misses, func(miss sighting[V]) bool { return miss.entry != nil || miss.err != nil })
	c.dropOvertaken(ctx, misses, &w)

	req := c.request(w)
	req.Deadline = deadline.at
	outcomes, left := c.flights.Load(ctx, keys, req)
	answers := make([]answer[V], len(misses))
	for i, outcome := range outcomes {
		switch {
		case left != nil && outcome.Value == nil && errors.Is(outcome.Err, left) && ctx.Err() != nil:
			answers[i].err = left
		case outcome.Err == nil && outcome.Value.stateAt(start) == missing && deadline.at.Left() > 0:
			answers[i].retry = true // It expired during a slow write-back, before this caller came.
		default:
			answers[i] = c.conclude(ctx, misses[i], outcome, start)
		}
	}
	return answers
}

func (c *Cache[V]) request(w work[V]) flight.Request[*entry[V], basis] {
	return flight.Request[*entry[V], basis]{
		Work:       (&job[V]{Cache: c, work: w}).run,
		Timeout:    w.LoadTimeout,
		Batch:      w.many != nil,
		Disposable: w.NoStore || c.keepsNone,
	}
}

// conclude turns the outcome of a load into a caller's answer.
func (c *Cache[V]) conclude(ctx context.Context, miss sighting[V], outcome flight.Outcome[*entry[V]], start clock.Time) answer[V] {
	a := answer[V]{entry: outcome.Value, source: Loaded, err: outcome.Err, retry: outcome.Retry}
	if a.entry == nil {
		a.err = named(c.name, a.err) // It is the flight's own error: a producer's comes with an entry.
	}
	switch {
	case a.retry:
		return a
	case a.entry == nil && errors.Is(a.err, ErrClosed):
		return answer[V]{err: a.err}
	case a.entry == nil && errors.Is(a.err, ErrHoldFull):
		a.source = 0
		c.events.emit(ctx, EventRefusal, start, a.err)
	case !outcome.Own:
		a.source = Shared
		c.events.emit(ctx, EventSharedWait, start, a.err)
	}
	if a.err != nil && !errors.Is(a.err, ErrNotFound) && miss.entry.keptAt(clock.Now()) {
		c.events.emit(ctx, EventFallback, start, a.err)
		c.events.warn("load failed: serving an expired value", "key", loggable(miss.key), "error", a.err)
		return answer[V]{entry: miss.entry, source: Fallback, err: a.err}
	}
	return a
}

// dropOvertaken keeps the caller out of loads that another process's write has
// made obsolete. The caller may know of that write, and must not get an older value.
func (c *Cache[V]) dropOvertaken(ctx context.Context, misses []sighting[V], w *work[V]) {
	type suspect struct {
		key   string
		proof *flight.Proof[basis]
	}
	var (
		suspects []suspect
		tags     []wire.Tag
	)
	for _, miss := range misses {
		for _, proof := range c.flights.Proofs(miss.key) {
			switch b := proof.Facts; {
			case w.since < proof.Since || miss.unreachable():
			case b.token != "" && !miss.entry.claimedBy(b.token):
				c.flights.Disprove(miss.key, proof)
			case b.token == "" && len(b.tags) > 0 && b.tags[0].Version != "":
				// A claim carries its tags, so only a load without one needs this read.
				suspects, tags = append(suspects, suspect{miss.key, proof}), append(tags, b.tags...)
			}
		}
	}
	if len(suspects) == 0 {
		return
	}
	records := c.tags.records(ctx, tags, w.briefOp())
	for _, s := range suspects {
		if hold, err := records.hold(s.proof.Facts.tags); !hold && err == nil {
			c.flights.Disprove(s.key, s.proof)
		}
	}
}
