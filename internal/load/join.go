package load

import (
	"errors"
	"slices"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/journal"
)

// This file decides when a caller may join a load (admits), when it may start one
// instead (mayStart), and whether the result is an answer for it (suits).

// startBesideAfter is how long a caller waits for the end of a load that it cannot
// verify, before it starts the next one beside it.
const startBesideAfter = 100 * time.Millisecond

var errCycle = errors.New("a producer asked for the key that it is loading")

// join gives w a run of its own, a place in a queue, or a refusal.
func (l *line) join(w *waiter) {
	c := w.caller
	f := l.newest()
	if f != nil {
		f.noticeWrites(w)
	}
	if c.parent != nil && l.joinNested(w) {
		return
	}
	if f == nil || !f.admits(w) {
		for _, older := range l.flights {
			older.cancelUseless()
		}
		f = l.openFlight()
	}
	w.flight = f
	switch {
	case len(f.runs) < c.fetches() && f.mayStart(w):
		c.add(f.newRun(w, w.Miss))
	case f.full() && w.need() != renew: // Only a refresh waits for a stale key, and MaxRefreshes bounds those.
		w.leave(l.engine.named(fault.ErrHoldFull))
	default:
		w.enqueue()
	}
}

// noticeWrites applies to f what has happened in this process to its key and to the tags that w names.
func (f *flight) noticeWrites(w *waiter) {
	for _, r := range f.runs {
		if r.precedes(w) {
			change := r.key.EndedSince(r.job.Tags, w.caller.Tags)
			f.storesNoMore = f.storesNoMore || change == journal.Removed
			r.marked = r.marked || change == journal.Marked
		}
	}
}

// admits reports whether w may join f. A producer that starts after w came will do for it. One that
// started earlier will only if no write that w could know of has come since: the journal
// answers for this process, and w has asked the server about the others (see verify.go).
func (f *flight) admits(w *waiter) bool {
	return f.open() && (w.verified == f || !slices.ContainsFunc(f.runs, func(r *run) bool { return r.precedes(w) }))
}

// open is false once a producer has returned. Callers then wait for the write-back in the next flight, and read again.
func (f *flight) open() bool { return !f.superseded() && !f.finishing() }

// precedes reports whether r's producer started before w's caller came.
func (r *run) precedes(w *waiter) bool { return r.phase != pending && r.started <= w.Key.Moment }

// mayStart reports whether w may start a run in f now, or should first wait for the key's earlier loads.
func (f *flight) mayStart(w *waiter) bool {
	if f.line.crowded() {
		return false
	}
	ahead := f.ahead()
	if ahead == nil || len(f.runs) > 0 {
		return true
	}
	c, now := w.caller, clock.Now()
	switch {
	case now >= c.lastChance():
		return true
	case ahead.finishing(): // Its result is about to be there.
		return false
	case w.Read.Unreachable(), c.serverFailed, c.engine.limit != nil: // The origin has enough to do.
		return false
	}
	return now >= c.joined.Add(startBesideAfter) && len(f.line.flights) <= 2
}

// ahead returns the last flight before f whose result may yet spare f's waiters a load, or nil.
func (f *flight) ahead() *flight {
	flights := f.line.flights
	for _, other := range slices.Backward(flights[:slices.Index(flights, f)]) {
		if len(other.runs) > 0 && !other.superseded() && !other.servedEarly() {
			return other
		}
	}
	return nil
}

// suits reports whether r's result is an answer for w, who is in its flight. If not, w tries again.
func (r *run) suits(w *waiter) bool {
	came := w.Key.Moment
	switch outcome := r.result.outcome; {
	case outcome == none, outcome == omitted && w.caller.Many == nil:
		return false
	case w == r.owner:
		return true
	case outcome == ambiguous:
		return false
	case outcome == timedOut:
		// For a later caller the key was due to be free.
		return w.caller.start < r.job.asked.Deadline(r.job.LoadTimeout)
	case outcome == failed, outcome == partial:
		return true
	case outcome == found: // The read checked only its own tags.
		unchecked := func(tag string) bool { return !has(r.job.Tags, tag) }
		return came < r.started && !slices.ContainsFunc(w.caller.Tags, unchecked)
	}
	return came < r.started || (w.caller.start < r.goodUntil() && !r.result.earlyOnly)
}

// goodUntil returns when r's answer is no longer one, even for a caller who has waited for it.
func (r *run) goodUntil() clock.Time {
	until := min(r.window.Ends, r.product.settings.ExpireAt)
	if r.result.Err != nil {
		return min(until, r.window.Stale) // "Not found" cannot be served as stale.
	}
	return until
}
