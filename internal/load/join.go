package load

import (
	"errors"
	"slices"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/journal"
)

// This file decides when a caller may join a load (admits), and when it may start one instead (mayStart).

// overtakeAfter is how long a caller waits for the end of a load that it cannot
// verify, before it starts the next one beside it.
const overtakeAfter = 100 * time.Millisecond

var errCycle = errors.New("a producer asked for the key that it is loading")

// join gives w a run of its own, a place in a queue, or a refusal.
func (l *line) join(w *waiter) {
	c := w.caller
	if c.parent != nil {
		if l.waitsFor(c.parent) {
			w.serve(Failure(l.engine.named(errCycle)))
			return
		}
		l.hurry()
	}
	f := l.newest()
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
	case f.full():
		w.leave(l.engine.named(fault.ErrHoldFull))
	default:
		w.enqueue()
	}
}

// admits reports whether w may join f and take its result. A producer that starts after w came will
// do for it. One that started earlier will only if no write that w could know of has come since:
// the journal answers for this process, and w has asked the server about the others (see verify.go).
//
// Nobody joins once a producer has returned. They wait for the write-back in the next flight, and read again.
func (f *flight) admits(w *waiter) bool {
	if f.superseded() || f.finishing() {
		return false
	}
	for _, r := range f.runs {
		if !r.precedes(w) {
			continue
		}
		switch r.key.Ended(r.job.Tags, w.caller.Tags) {
		case journal.Removed:
			f.overtaken = true
			return false
		case journal.Marked:
			r.marked = true
		default:
		}
		if w.verified != f {
			return false
		}
	}
	return true
}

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
	case w.Read.Unreachable() || c.serverFailed: // The origin has enough to do while the server fails.
		return false
	}
	return now >= c.joined.Add(overtakeAfter) && len(f.line.flights) <= 2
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

// waitsFor reports whether the key's load is j, or one that waits for j.
func (l *line) waitsFor(j *job) bool {
	for r := range l.runs {
		if j.descendsFrom(r.job) && !r.flight.superseded() {
			return true
		}
	}
	return false
}

// hurry says that a producer waits for the key.
func (l *line) hurry() {
	l.urgent = true
	for r := range l.runs {
		r.job.permit.Hurry()
	}
}
