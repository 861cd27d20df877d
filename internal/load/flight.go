package load

import (
	"container/list"
	"slices"

	"github.com/cached/cached/internal/journal"
)

// flight is the waiters of one key who share a result. It has one run, or more with Hold.Fetches,
// or none while it waits for the flights before it. Its shard's lock guards it, and every method needs that.
type flight struct {
	line   *line
	runs   []*run
	queue  list.List // of the waiters that have no run, oldest first
	winner *run      // the first with an answer: a value, or that there is none
	// storesNoMore is set for a reason that the journal does not know:
	// another process has written the key, a later flight has an answer, or its own is dealt with.
	storesNoMore bool
}

// superseded reports whether the flight only serves the waiters that it has, and stores nothing.
func (f *flight) superseded() bool {
	overtaken := func(r *run) bool { return r.phase != pending && r.outdated() }
	return f.storesNoMore || slices.ContainsFunc(f.runs, overtaken)
}

// outdated reports whether the key or a tag has been removed since r last read it.
func (r *run) outdated() bool { return r.key.EndedSince(r.job.Tags) == journal.Removed }

// finishing reports whether a producer has returned, and its result is still being dealt with.
func (f *flight) finishing() bool {
	return slices.ContainsFunc(f.runs, func(r *run) bool { return r.phase == returned })
}

// servedEarly reports whether the winner's waiters get its result without waiting for the
// write-back. They have waited for that server in vain once, and should not do so twice.
func (f *flight) servedEarly() bool { return f.winner != nil && f.winner.read.TimedOut() }

func (f *flight) ended() bool { return len(f.runs) == 0 && f.queue.Len() == 0 }

// offer makes r, whose producer has returned, the winner if it is the first with an answer for all.
func (f *flight) offer(r *run) {
	if f.winner != nil || r.result.failed() || (r.result.outcome == omitted && !f.allAccept(r)) {
		return
	}
	f.winner = r
	for _, older := range f.line.flights[:slices.Index(f.line.flights, f)] {
		older.storesNoMore = true
	}
	f.dropRivals()
	if f.servedEarly() {
		f.serve(r)
		f.line.advance()
	}
}

// allAccept reports whether nobody in the flight could find a value where r has none.
func (f *flight) allAccept(r *run) bool {
	for w := range f.queued {
		if !r.suits(w) {
			return false
		}
	}
	return len(f.runs) == 1
}

// settle ends r, whose result is final, and serves those who wait for it.
func (f *flight) settle(r *run) {
	if r.retired {
		return
	}
	f.serve(r)
	f.storesNoMore = f.storesNoMore || r == f.winner
	f.retire(r)
	f.line.advance()
}

// serve gives r's result to its own waiter, and to those in the queue whom it is for.
func (f *flight) serve(r *run) {
	if r.owner != nil {
		r.owner.take(r)
	}
	if !f.shares(r) {
		return
	}
	for w := range f.queued {
		if r.suits(w) {
			w.take(r)
		}
	}
}

// promote lets the oldest queued waiters run their own producers, while they may. One that
// cannot do so in this flight joins anew, which also brings a batch's keys together again.
func (f *flight) promote() {
	for w := range f.queued {
		c := w.caller
		switch {
		case c.engine.life.Err() != nil:
			w.retry()
		case f.resultIsComing():
			return
		case !f.takesRuns() || c.over() != nil || w.paused() != nil:
			w.retry()
		case len(f.runs) >= c.fetches():
			continue
		case !f.mayStart(w):
			return
		case c.Many != nil:
			w.retry()
		default:
			w.detach()
			w.waited = true
			j := c.newJob()
			j.add(f.newRun(w, w.Miss))
			j.start()
		}
	}
}

// resultIsComing reports whether the queue has nothing to do but wait for the runs that there are.
func (f *flight) resultIsComing() bool {
	if f.winner != nil {
		return !f.winner.retired && !f.servedEarly()
	}
	return len(f.runs) >= f.line.engine.Hold.Fetches
}

func (f *flight) takesRuns() bool { return f.winner == nil && f == f.line.newest() && !f.superseded() }

// cancelUseless ends the runs that nobody waits for, unless they are about to store something.
func (f *flight) cancelUseless() {
	if f.queue.Len() > 0 || slices.ContainsFunc(f.runs, func(r *run) bool { return r.owner != nil }) {
		return
	}
	for _, r := range slices.Backward(f.runs) {
		if r.phase != returned && (f.storesNoMore || r.job.needsWaiters() || r.outdated()) {
			f.retire(r)
		}
	}
}

func (f *flight) retire(r *run) {
	r.retired = true
	if r.phase == producing && f.line.engine.limit != nil {
		f.line.abandoned++
	}
	f.runs = slices.DeleteFunc(f.runs, func(other *run) bool { return other == r })
	f.line.engine.audits.remove(r)
	r.job.drop()
}

// queued yields the queue, oldest first. The waiter in hand may leave it.
func (f *flight) queued(yield func(*waiter) bool) {
	for place := f.queue.Front(); place != nil; {
		w := place.Value.(*waiter) //nolint:forcetypeassert // Nothing else is queued.
		place = place.Next()
		if !yield(w) {
			return
		}
	}
}
