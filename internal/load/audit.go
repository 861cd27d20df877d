package load

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/event"
	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/store"
	"github.com/cached/cached/internal/store/lag"
)

// An audit is a refresh of a fresh entry. Two things set it apart: it gives way to
// other loads, and its result is compared with the entry before it takes that one's place.

// hasRoomForAudit leaves half of the room to the loads that are needed.
func (e *Engine) hasRoomForAudit() bool {
	return 2*e.refreshes.Load() < int64(e.MaxRefreshes) && !e.limit.HalfFull()
}

// audits has the runs of the audits in the background, each with a timer
// that cancels it once its entry is no longer fresh. Callers would wait for it from then on.
type audits struct {
	mu   sync.Mutex // is taken after a shard's and a job's
	runs map[*run]*time.Timer
}

func (a *audits) add(r *run) {
	if r.need != audit || !r.refresh {
		return
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.runs == nil {
		a.runs = map[*run]*time.Timer{}
	}
	r.audits = true
	a.runs[r] = time.AfterFunc(min(r.read.Entry.FreshUntil, r.read.Entry.ExpiresAt).Left(), r.cancelAudit)
}

func (a *audits) remove(r *run) {
	if r.audits {
		a.mu.Lock()
		defer a.mu.Unlock()
		a.runs[r].Stop()
		delete(a.runs, r)
	}
}

// cancelFor frees the audits' places under MaxLoads. It spares an audit that needs j, which may be nil.
func (a *audits) cancelFor(j *job) {
	a.mu.Lock()
	runs := slices.Collect(maps.Keys(a.runs))
	a.mu.Unlock()
	for _, r := range runs {
		if !j.descendsFrom(r.job) {
			r.cancelAudit()
		}
	}
}

func (r *run) cancelAudit() {
	r.lock()
	defer r.unlock()
	if r.need == audit && !r.retired && r.phase != returned {
		r.flight.retire(r)
		r.flight.line.advance()
	}
}

// audit compares the results of the audits among runs with their entries.
//
// It reads their keys again first, since only the server knows of every write. A result is neither
// counted nor stored if its key has been written, or if it is less to be trusted than the entry.
func (j *job) audit(runs []*run) {
	var (
		audited []*run
		keys    []journal.Watch
	)
	for _, r := range runs {
		if r.need == audit && r.canCompare() {
			audited = append(audited, r)
			keys = append(keys, r.key.From(j.engine.Journal.Now()))
		}
	}
	if len(audited) == 0 {
		return
	}
	for i, read := range j.engine.Store.GetMany(j.values, keys, j.briefOp()) {
		r := audited[i]
		r.lock()
		sound := !r.result.stale && r.window == lag.None && !r.flight.storesNoMore
		r.unlock()
		if sound && r.unwritten(&read) {
			j.compare(r)
			continue
		}
		r.lock()
		r.need = nothing
		r.unlock()
	}
}

// canCompare reports whether r has an answer, and an entry that is still fresh. A stale one needs the refresh anyway.
func (r *run) canCompare() bool {
	r.lock()
	defer r.unlock()
	return !r.retired && r.result.answer() != nil && r.read.Entry.State(clock.Now()) == store.Fresh
}

// unwritten reports whether a later read shows the entry that r began with.
func (r *run) unwritten(later *store.Read) bool {
	if later.From != store.FromBackend || later.State() != store.Fresh || r.key.Since(r.job.Tags) != journal.Unchanged {
		return false
	}
	// A server has times in whole milliseconds, and each read converts them with an error of its own.
	was, is := r.read.Entry, later.Entry
	return is.Written <= was.Written.Add(2*time.Millisecond) && r.job.engine.same(was, is)
}

func (e *Engine) same(cached, other *store.Entry) bool {
	return cached.Kind == other.Kind && (cached.Kind != store.HasValue || e.Equal(cached, other))
}

func (j *job) compare(r *run) {
	events := j.engine.Events
	cached := r.read.Entry
	same := j.engine.same(cached, r.result.answer())
	events.Emit(j.values, event.Audit, j.made, nil)
	if same {
		return
	}
	written := cached.Written
	if written == clock.LongAgo {
		written = clock.Now()
	}
	events.Emit(j.values, event.Mismatch, written, nil)
	age := time.Duration(clock.Now() - written).Round(time.Millisecond)
	events.WarnEachKey("audit found a wrong value", r.key.Name(), "age", age)
}
