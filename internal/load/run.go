package load

import (
	"slices"

	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/load/lease"
	"github.com/cached/cached/internal/store"
)

// phase is how far a run's producer has got. A run can be retired in any of them.
//
//	pending ──> producing ──> returned
type phase uint8

const (
	pending phase = iota
	producing
	returned
)

// run is a job's part in one flight.
type run struct {
	// These never change once the job has it.
	flight *flight
	job    *job

	// The shard's lock guards these. Only the job's goroutine changes key and read, so it may use them without.
	key     journal.Watch // from its last good read
	read    store.Read    // the latest
	owner   *waiter       // whose producer it runs; nil for a refresh
	waited  bool          // so long that its read is too old to act on
	phase   phase
	started journal.Moment // of its producer, or of the read that stood in for that
	marked  bool           // its key or a tag has been marked since, so its result is stale
	result  Result
	retired bool // it has left its flight, which no longer wants its result

	// Only the job's goroutine uses these, but verify reads the claim once the producer has started.
	claim   *lease.Claim
	product product
}

// newRun returns a run for a job to add. owner is nil for a refresh.
func (f *flight) newRun(owner *waiter, m Miss) *run {
	return &run{flight: f, key: m.Key, read: m.Read, owner: owner, waited: owner != nil && owner.waited}
}

func (r *run) lock()   { r.flight.line.shard.mu.Lock() }
func (r *run) unlock() { r.flight.line.shard.mu.Unlock() }

// suits reports whether r's result is an answer for w, who is in its flight. If not, w tries again.
func (r *run) suits(w *waiter) bool {
	came := w.Key.Moment
	switch outcome := r.result.outcome; {
	case outcome == none, outcome == omitted && w.caller.Many == nil:
		return false
	case w == r.owner:
		return true
	case outcome == misleading:
		return false
	case outcome == timedOut:
		return w.caller.start < r.job.due // For a later caller the key was due to be free.
	case outcome == failed, outcome == partial:
		return true
	case outcome == found: // The read checked only its own tags.
		return came < r.started && !slices.ContainsFunc(w.caller.Tags, func(tag string) bool { return !has(r.job.Tags, tag) })
	}
	return came < r.started || !r.result.earlyOnly
}

// producerReturned notes that r's producer works no more.
func (r *run) producerReturned() {
	was := r.phase
	r.phase = returned
	if l := r.flight.line; was == producing && r.retired && l.engine.limit != nil {
		l.abandoned--
		l.advance()
	}
}

func keysOf(runs []*run) []string {
	keys := make([]string, len(runs))
	for i, r := range runs {
		keys[i] = r.flight.line.key
	}
	return keys
}
