package load

import (
	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/load/lease"
	"github.com/cached/cached/internal/store"
	"github.com/cached/cached/internal/store/lag"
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
	flight     *flight
	job        *job
	arg        any  // of its Key
	audits     bool // it began as an audit in the background
	refresh    bool // no caller asked for it
	background bool // it is a refresh, or a load that a refresh has asked for

	// The shard's lock guards these. Only the job's goroutine changes key, read and need, so it may use them without.
	key     journal.Watch // from its last good read
	read    store.Read    // the latest
	need    need
	owner   *waiter // the one whose producer it runs, while that waits for it
	waited  bool    // so long that its read is too old to act on
	phase   phase
	started journal.Moment // of its producer, or of the read that stood in for that
	marked  bool           // its key or a tag has been marked since, so its result is stale
	result  Result
	retired bool // it has left its flight, which no longer wants its result

	// The job's goroutine sets these. Others use the claim only while the
	// producer runs, and the product only once the run is settled.
	claim   *lease.Claim
	defers  bool       // to another process's load, so it needs no place under MaxLoads
	window  lag.Window // that recent writes of its key leave
	product product
}

// newRun returns a run for a job to add. owner is nil for a refresh.
func (f *flight) newRun(owner *waiter, m Miss) *run {
	r := &run{flight: f, key: m.Key, read: m.Read, need: m.need(), owner: owner, window: lag.None}
	r.refresh = owner == nil
	r.background = owner == nil || owner.caller.background
	if owner != nil {
		owner.run = r
		r.waited = owner.waited
	}
	return r
}

func (r *run) lock()   { r.flight.line.shard.mu.Lock() }
func (r *run) unlock() { r.flight.line.shard.mu.Unlock() }

// producerReturned notes that r's producer works no more.
func (r *run) producerReturned() {
	was := r.phase
	r.phase = returned
	if l := r.flight.line; was == producing && r.retired && l.engine.limit != nil {
		l.abandoned--
		l.advance()
	}
}

func keysOf(runs []*run) []Key {
	keys := make([]Key, len(runs))
	for i, r := range runs {
		keys[i] = Key{Name: r.flight.line.key, Arg: r.arg}
	}
	return keys
}
