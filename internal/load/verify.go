package load

import (
	"slices"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/store"
)

// overtakeAfter is how long a caller waits for the end of a load that it cannot
// verify, before it starts the next one beside it.
const overtakeAfter = 100 * time.Millisecond

// verdict is what a caller can tell of a producer that started before it came.
type verdict uint8

const (
	stands    verdict = iota // no other process's write has beaten it, or none is promised to
	unknown                  // one may have
	overtaken                // one has
)

// verify keeps the caller from results that another process's write has made
// obsolete. The caller may know of that write, and must not get an older value.
func (c *caller[V]) verify() {
	var (
		waiters []*waiter[V]
		runs    []*run[V]
	)
	for i := range c.waiters {
		w := &c.waiters[i]
		w.verified = true
		w.shard.Lock()
		if f := w.shard.slots[w.Key].flight; f != nil {
			for _, r := range f.runs {
				if r.precedes(w) {
					w.verified = w.verified && !r.lateTags
					waiters, runs = append(waiters, w), append(runs, r)
				}
			}
		}
		w.shard.Unlock()
	}
	byTags := map[*job[V]]verdict{}
	for i, r := range runs {
		w := waiters[i]
		v, known := byTags[r.job]
		if !known {
			v = c.verifyTags(r.job, w.Read)
			byTags[r.job] = v
		}
		switch max(v, c.engine.fleet.verify(r, w.Read)) {
		case stands:
		case unknown:
			w.verified = false
		case overtaken:
			r.flight.shard.Lock()
			r.flight.beat()
			r.flight.shard.Unlock()
		}
	}
}

// precedes reports whether r's producer started before w's caller came.
func (r *run[V]) precedes(w *waiter[V]) bool { return r.started > 0 && r.started <= w.Mark.at }

func (c *caller[V]) verifyTags(j *job[V], read store.Read[V]) verdict {
	switch {
	case len(j.Tags)+len(c.Tags) == 0:
		return stands
	case j.tagErr != nil || read.Unreachable():
		return unknown
	}
	future := &store.Entry[V]{FreshUntil: clock.Never, ExpiresAt: clock.Never, Made: j.made, Extras: &store.Extras{Tags: j.versions}}
	switch read = c.engine.Store.Verify(c.ctx, []*store.Entry[V]{future}, c.briefOp())[0]; {
	case read.Err != nil:
		c.troubled = true
		return unknown
	case read.State() != store.Fresh:
		return overtaken
	}
	return stands
}

// mayOvertake is false while the backend is failing, when a second load at once would only add to the origin's burden.
func (w *waiter[V]) mayOvertake() bool {
	return !w.verified && !w.caller.troubled && !w.Read.Unreachable()
}

// overtake sends the waiters who cannot take w's flight's result to a new flight,
// unless an older one still runs. So no more than two run at once.
func (w *waiter[V]) overtake() {
	f := w.flight
	useless := slices.ContainsFunc(f.runs, func(r *run[V]) bool { return r.precedes(w) })
	if !w.mayOvertake() || !useless || f.winner != nil || (f.state == loading && len(f.shard.slots[f.key].beaten) > 0) {
		return
	}
	f.beat()
	for other := range f.queued {
		if !other.verified {
			other.serve(Result[V]{outcome: passed})
		}
	}
	f.dispose()
}
