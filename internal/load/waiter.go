package load

import (
	"container/list"
	"errors"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/store"
)

var errPaused = errors.New("the last refresh stored no fresh value")

// waiter is a caller's wait for one key.
type waiter struct {
	// These never change while it waits.
	Miss
	caller   *caller
	shard    *shard
	verified *flight // the one that no other process's write had overtaken when it came

	// The shard's lock guards these while it waits.
	flight *flight
	run    *run          // its own, if it has one
	place  *list.Element // in the flight's queue, if it has not
	active bool
	waited bool // it has been in a queue, so its read is old
	result Result
}

// answered reports whether w, which does not wait, has a result that its caller can return.
func (w *waiter) answered() bool {
	return w.result.outcome != none && (w.result.Source != Fallback || w.mayFallBack())
}

// take gives w the result of r, or has it try again if that does not suit it.
func (w *waiter) take(r *run) {
	if !r.suits(w) {
		w.retry()
		return
	}
	result := r.result
	result.Source = Shared
	if w == r.owner && result.outcome != found {
		result.Source = Loaded
	}
	w.serve(result)
}

// retry has the caller join the key's line again.
func (w *waiter) retry() {
	w.waited = true
	w.serve(Result{outcome: none})
}

// mayFallBack reports whether w read a value that can stand in for a load, and that nobody has removed since.
func (w *waiter) mayFallBack() bool {
	old := w.Read.Entry
	return w.caller.sharing == shared && w.Read.Verdict != store.Unusable && w.caller.fallsBackOn(old, clock.Now()) &&
		w.Key.EndedSince(old.TagNames(), w.caller.Tags) < journal.Removed
}

// fallBack ends w's wait with that value.
func (w *waiter) fallBack(cause error) { w.serve(fallback(w.Read.Entry, cause)) }

// paused returns the error of the key's last load, if w may fall back and it is too soon to try again.
func (w *waiter) paused() error {
	switch p := w.caller.engine.pauses.get(w.Key.Name()); {
	case p == nil || !w.mayFallBack():
		return nil
	case w.Read.State() == store.Stale:
		return errPaused
	default:
		return p.err
	}
}

// leave ends w's wait with err.
func (w *waiter) leave(err error) {
	w.serve(Failure(err))
	w.flight.line.advance()
}

func (w *waiter) serve(r Result) {
	w.detach()
	w.active = false
	w.result = r
	if w.caller.pending.Add(-1) == 0 {
		w.caller.served <- struct{}{}
	}
}

func (w *waiter) enqueue() {
	w.detach()
	w.place = w.flight.queue.PushBack(w)
}

// detach takes w from its run or its place in the queue.
func (w *waiter) detach() {
	if w.run != nil {
		w.run.owner = nil
		w.run = nil
	}
	if w.place != nil {
		w.flight.queue.Remove(w.place)
		w.place = nil
	}
}
