package load

import (
	"container/list"

	"github.com/cached/cached/internal/clock"
)

// waiter is a caller's wait for one key. While it waits, its shard's lock guards it.
type waiter[V any] struct {
	Miss[V]
	caller    *caller[V]
	shard     *shard[V]
	flight    *flight[V]
	place     *list.Element // in the flight's queue, unless its own job runs
	verified  bool          // no write has overtaken the runs that it met
	active    bool
	fallsBack bool // it has chosen its kept value
	result    Result[V]
}

// waiting is false for the nil waiter of a refresh.
func (w *waiter[V]) waiting() bool { return w != nil && w.active }

// take gives w the result of r, or sends it round again if that does not suit it.
func (w *waiter[V]) take(r *run[V]) {
	if !w.waiting() {
		return
	}
	result := r.result
	if result.Source = Shared; !r.suits(w) {
		result.outcome = passed
	} else if w == r.waiter && result.outcome != found {
		result.Source = Loaded
	}
	w.serve(result)
}

// paused returns the error of the key's last load, if w has a kept value and it is too soon to try again.
func (w *waiter[V]) paused() error {
	if p := w.caller.engine.pauses.get(w.Mark.hash); p != nil && w.Read.Entry.Kept(clock.Now()) {
		return p.err
	}
	return nil
}

// fallBack ends w's wait with its kept value.
func (w *waiter[V]) fallBack(cause error) {
	w.fallsBack = true
	w.serve(Result[V]{Err: cause, Source: Fallback})
}

// leave ends w's wait with err.
func (w *waiter[V]) leave(err error) {
	if w.waiting() {
		w.serve(Result[V]{Err: err})
		w.flight.dispose()
	}
}

func (w *waiter[V]) serve(r Result[V]) {
	w.dequeue()
	w.active, w.result = false, r
	if w.caller.pending.Add(-1) == 0 {
		w.caller.served <- struct{}{}
	}
}

func (w *waiter[V]) dequeue() {
	if w.place != nil {
		w.flight.queue.Remove(w.place)
		w.place = nil
	}
}
