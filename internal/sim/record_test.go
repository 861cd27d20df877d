package sim

import (
	"sync"
	"time"

	"github.com/cached/cached"
	"github.com/cached/cached/internal/history"
)

// stopwatch tells the virtual time since the start.
type stopwatch struct{ start time.Time }

func (c stopwatch) now() time.Duration { return time.Since(c.start) }

// record is what the callers and the producers saw.
type record struct {
	mu     sync.Mutex // guards the slices, and what the calls, runs and values in them learn after they begin
	calls  []*call
	runs   []*run
	values []*history.Value
	writes []write
	reads  []history.Read
	closed map[int]time.Duration // when an instance began to close
	found  []finding

	shutdowns map[int]*call // by instance, if that is how it began to close
}

// update makes a change under the lock.
func (r *record) update(change func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	change()
}

// call is one call of the public API. Its End is Never while it runs.
type call struct {
	history.Span
	callKind
	by       int
	keys     []string
	settings cached.Defaults // with opts applied
	opts     []cached.Option
	lifetime lifetime
	nested   bool          // a producer makes it
	outer    *run          // that producer's, in TestFleet
	deadline time.Duration // of its context

	mistake  string // the bad argument that it has, if any
	left     bool   // its context had ended when it returned
	source   cached.Source
	gotStale bool
	err      error
}

// lifetime is what a call's options say that [cached.Defaults] cannot.
type lifetime struct {
	expireAt     time.Duration  // zero if it has none
	staleIfError *time.Duration // nil if it has none of its own
}

// write is one key or tag of a call that writes.
type write struct {
	history.Write
	failed bool
	left   bool // its context ended, perhaps before its eviction was sent
}

type outcome string

const (
	running   outcome = "running"
	answered  outcome = "answered"
	failed    outcome = "failed"
	cancelled outcome = "cancelled"
)

// run is one call of a producer. Its End is Never while it runs.
type run struct {
	history.Span
	by      int
	keys    []string
	call    *call         // nil for a batch loader's, which belongs to no caller
	asked   time.Duration // when the read that led to it began, at the earliest
	refresh bool          // the observer, if there is one, called it a refresh

	wantedUntil time.Duration // when it returned, or its context ended
	outcome     outcome
	failedKey   string // the one that failed for itself, if it answered for the others
	cutByClose  bool   // Close ended its context
	noStore     bool
	readStale   bool                      // it read a stale value, so its own are stale too
	values      map[string]*history.Value // by key, if it answered
}

// isLoad tells a load's producer from that of a SetFunc.
func (r *run) isLoad() bool { return r.call == nil || r.call.role == loads }

// storable reports whether the cache should have kept its answer for key, if nothing came in between.
func (r *run) storable(key string) bool {
	return r.outcome == answered && !r.noStore && !removes(r.values[key])
}

// removes reports whether a load that made v may have removed the older value, with no value in its place.
func removes(v *history.Value) bool { return v.NotFound || (v.ExpireAt > 0 && v.ExpireAt <= v.Done+ms) }

// of returns r as it went for one of its keys.
func (r *run) of(key string) *run {
	if key != r.failedKey {
		return r
	}
	own := *r
	own.outcome = failed
	return &own
}
