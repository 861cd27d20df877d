package load

import (
	"container/list"
	"errors"
	"slices"
	"strings"

	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/load/lease"
	"github.com/cached/cached/internal/store"
)

var errCycle = errors.New("a producer asked for the key that it is loading")

// state is where a flight is in its life:
//
//	loading ──> won ──> done
//	   └─────────┴─> beaten ──> done
type state uint8

const (
	loading state = iota // callers may join, and the first answer wins
	won                  // callers may join while that answer is being stored
	beaten               // a write came after it began: nobody joins, and nothing more is stored
	done
)

// flight is the load of one key. Every method needs its shard's lock.
type flight[V any] struct {
	engine *Engine[V]
	shard  *shard[V]
	key    string
	hash   uint64

	state  state
	runs   []*run[V]
	queue  list.List // of *waiter, oldest first
	winner *run[V]
	nested bool          // a producer of this cache waits for it
	early  bool          // waiters get the winner's result without waiting for its write-back
	stored chan struct{} // made by a write that waits for the write-back, and closed by its end
	first  [1]*run[V]
}

// run is a job's part in one flight.
type run[V any] struct {
	flight   *flight[V]
	job      *job[V]
	waiter   *waiter[V] // nil for a refresh
	mark     Mark
	read     store.Read[V] // the latest
	claim    *lease.Claim[V]
	again    bool      // its caller has been round once, so that read is old
	settings *Settings // the job's, with the producer's overrides
	result   Result[V]
	entry    *store.Entry[V] // what to store; nil removes the key
	refusal  error           // why the value cannot be kept, so that entry is nil
	tagErr   error           // why the versions of its tags are unknown
	storable bool            // nothing is known against storing it, but for other writes
	started  uint64          // when its producer, or the read that stood in for it, began; 0 before that
	lateTags bool            // the producer added tags, which no waiter has verified
	doubted  bool            // those may have been invalidated since it started
	outdated bool            // a write may have come since its caller's read, and no later read has worked
	retired  bool
}

// join gives w a run of its own, a place in the queue, or a refusal.
func (f *flight[V]) join(w *waiter[V]) {
	hold, c := f.engine.Hold, w.caller
	if c.Many != nil {
		hold.Fetches = 1
	}
	if w.flight = f; c.nested() && !f.nested {
		f.nested = true
		for _, r := range f.runs {
			f.engine.room.exempt(&r.job.seat)
		}
	}
	switch {
	case slices.ContainsFunc(f.runs, c.parent.descendsFrom):
		w.serve(Result[V]{Err: f.engine.named(errCycle), Source: Shared})
	case f.winner == nil && len(f.runs) < hold.Fetches:
		f.start(c.add, w, w.Miss)
	case f.winner == nil && hold.Max != 0 && f.queue.Len() >= hold.Max:
		w.serve(Result[V]{Err: f.engine.named(fault.ErrHoldFull)})
	case f.early && f.winner.suits(w):
		w.take(f.winner)
	default:
		w.place = f.queue.PushBack(w)
	}
}

// start has add give a job a run for w, which is nil for a refresh.
func (f *flight[V]) start(add func(run[V]) *run[V], w *waiter[V], m Miss[V]) {
	r := add(run[V]{flight: f, waiter: w, mark: m.Mark, read: m.Read, again: w != nil && w.caller.again, result: Result[V]{outcome: passed}})
	if r != nil {
		f.runs = append(f.runs, r)
	}
}

// suits reports whether w may take r's result. A caller who came after the
// producer started may know of a later write, so it must have verified the run.
func (r *run[V]) suits(w *waiter[V]) bool {
	switch outcome := r.result.outcome; {
	case outcome == passed, outcome == omitted && w.caller.Many == nil:
		return false
	case w == r.waiter:
		return true
	case outcome == misleading:
		return false
	case outcome == failed:
		return true
	case outcome == found && slices.ContainsFunc(w.caller.Tags, func(tag string) bool { return !has(r.job.Tags, tag) }):
		return false // The read that found it did not check that tag.
	case outcome == produced && r.entry != nil && r.entry.ExpiresAt <= w.caller.start:
		return false // It expired during a slow write-back, before w came.
	default:
		return w.Mark.at < r.started || (w.verified && outcome != found && !r.doubted)
	}
}

// offer makes r the winner, if it is the first with an answer for all.
func (f *flight[V]) offer(r *run[V]) {
	if r.retired || f.winner != nil || r.result.failed() {
		return
	}
	if r.result.outcome == omitted {
		for w := range f.queued {
			if !r.suits(w) {
				return
			}
		}
		if len(f.runs) > 1 {
			return
		}
	}
	if f.winner = r; f.state == loading {
		f.state = won
	}
}

// beginStore reports whether r's result may be stored. Writes to the key then wait until r is settled.
func (f *flight[V]) beginStore(r *run[V]) bool {
	if r.job.since.covers(r.settings.Tags) {
		f.beat()
	}
	slot := f.shard.slots[f.key]
	if f.winner != r || f.state != won || r.outdated || slot.writes > 0 || slot.writer != nil || f.engine.table.clearing.Load() > 0 {
		return false
	}
	slot.writer = f
	f.shard.slots[f.key] = slot
	return true
}

// serveWinner gives the winner's result to all whom it suits, and ends the runs that it makes needless.
func (f *flight[V]) serveWinner() {
	f.early = true
	f.serveQueue(f.winner)
	f.winner.waiter.take(f.winner)
	for i := len(f.runs) - 1; i >= 0; i-- {
		other := f.runs[i]
		if w := other.waiter; other != f.winner && (!w.waiting() || (!f.engine.Hold.OwnResult && f.winner.suits(w))) {
			w.take(f.winner)
			f.retire(other)
		}
	}
}

func (f *flight[V]) serveQueue(r *run[V]) {
	for w := range f.queued {
		if r.suits(w) {
			w.take(r)
		}
	}
}

// settle ends r, whose result is final, and serves those who wait for it.
func (f *flight[V]) settle(r *run[V]) {
	if r.retired {
		return
	}
	hold := f.engine.Hold
	switch w := r.waiter; {
	case r == f.winner:
		f.serveWinner()
		f.free()
	case f.winner != nil && !f.early && !hold.OwnResult && w.waiting() && f.winner.suits(w):
		w.place = f.queue.PushBack(w)
	default:
		if w.take(r); f.winner == nil && (!r.result.failed() || !hold.OwnError) {
			f.serveQueue(r)
		}
	}
	f.retire(r)
	f.promote()
	f.dispose()
}

// free ends the winner's write-back, and lets the next caller start anew.
func (f *flight[V]) free() {
	slot := f.shard.slots[f.key]
	if slot.writer == f {
		slot.writer = nil
		f.shard.stored.note(f.hash, f.shard.now.Add(1))
		if f.stored != nil {
			close(f.stored)
		}
	}
	if slot.flight == f && len(f.runs) > 1 {
		slot.beat() // Under OwnResult they run on.
	}
	f.shard.slots[f.key] = slot
}

// promote lets the oldest queued callers run their own producers, while there is room.
// One that cannot do so here goes round again, which also gathers a batch's keys.
func (f *flight[V]) promote() {
	for w := range f.queued {
		switch c := w.caller; {
		case f.winner != nil && !f.winner.retired && (!f.early || f.state != beaten), f.winner == nil && len(f.runs) >= f.engine.Hold.Fetches:
			return
		case f.state != loading || c.Many != nil || c.over() != nil || w.paused() != nil:
			w.serve(Result[V]{outcome: passed})
		default:
			w.dequeue()
			j := c.newJob(c.promotedDeadline())
			f.start(j.add, w, w.Miss)
			j.start()
		}
	}
}

// dispose ends the runs that would store nothing or have yet to find room, once nobody waits for them, and a flight that has no run left.
func (f *flight[V]) dispose() {
	if f.queue.Len() > 0 || slices.ContainsFunc(f.runs, func(r *run[V]) bool { return r.waiter.waiting() }) {
		return
	}
	for i := len(f.runs) - 1; i >= 0; i-- {
		if r := f.runs[i]; r != f.winner && r.disposable() {
			f.retire(r)
		}
	}
	if len(f.runs) == 0 && f.state != done {
		slot := f.shard.slots[f.key]
		if f.state = done; slot.flight == f {
			slot.flight = nil
		}
		slot.beaten = slices.DeleteFunc(slot.beaten, func(other *flight[V]) bool { return other == f })
		f.shard.putLocked(f.key, slot)
	}
}

func (r *run[V]) disposable() bool { return r.job.disposable || r.job.queued.Load() }

func (f *flight[V]) retire(r *run[V]) {
	r.retired = true
	f.runs = slices.DeleteFunc(f.runs, func(other *run[V]) bool { return other == r })
	r.job.drop()
}

// invalidated reports whether this process has invalidated a tag of a producer that has started, or one of more.
func (f *flight[V]) invalidated(more []string) bool {
	return slices.ContainsFunc(f.runs, func(r *run[V]) bool { return r.started > 0 && r.job.since.covers(r.job.Tags, more) })
}

// beat is slot.beat, if f is still the one that callers join.
func (f *flight[V]) beat() {
	if slot := f.shard.slots[f.key]; slot.flight == f {
		slot.beat()
		f.shard.slots[f.key] = slot
	}
}

// queued yields the queue, oldest first. The waiter in hand may leave it.
func (f *flight[V]) queued(yield func(*waiter[V]) bool) {
	for place := f.queue.Front(); place != nil; {
		w := place.Value.(*waiter[V]) //nolint:forcetypeassert // Nothing else is queued.
		if place = place.Next(); !yield(w) {
			return
		}
	}
}

// flightLocked returns the flight of m's key that a caller with these tags may join, or else a new one.
func (e *Engine[V]) flightLocked(m *Miss[V], tags []string) *flight[V] {
	s := e.table.shard(m.Mark.hash)
	slot := s.slots[m.Key]
	if f := slot.flight; f != nil && !f.invalidated(tags) {
		return f
	}
	slot.beat()
	f := &flight[V]{engine: e, shard: s, key: strings.Clone(m.Key), hash: m.Mark.hash}
	f.runs, slot.flight = f.first[:0], f
	s.putLocked(f.key, slot)
	return f
}
