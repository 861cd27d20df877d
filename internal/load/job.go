package load

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/parallel"
	"github.com/cached/cached/internal/store"
	"github.com/cached/cached/internal/wire"
)

// job is one call of a producer, with all that comes before and after it. It
// has one goroutine, and is the context of its producer.
type job[V any] struct {
	jobContext
	*Request[V]
	engine     *Engine[V]
	fleet      fleet[V]
	parent     *job[V] // the job whose producer waits for this one
	disposable bool    // nothing will be stored, so it ends with its last waiter
	refresh    bool    // it runs in the background
	alone      bool    // its caller stores the result, or nobody does
	reread     bool    // it has waited, so what was read is too old to act on

	// These are set before any run has started, and then never change.
	versions []wire.Tag
	made     clock.Time    // when its producer started
	tagErr   error         // why the versions are unknown
	since    *invalidation // the last one before the versions were read

	open     atomic.Int64 // runs not yet retired, and 1 until it starts
	launched atomic.Bool  // it has all its runs, and has started
	finished atomic.Bool  // it has a result or has ended, so it needs no telling that its runs are gone

	queued atomic.Bool // it waits for room, and need not if its callers leave
	seat   seat

	mu       sync.Mutex
	counted  bool // towards MaxRefreshes
	runs     []*run[V]
	timer    *time.Timer
	producer *producer[V] // while that runs; whoever takes it from here concludes it

	first     run[V]
	firstRuns [2]*run[V]
	call      producer[V]
}

// load is a miss from top to bottom.
func (j *job[V]) load() {
	defer j.forget()
	defer j.end(context.Canceled)
	defer j.engine.room.leave(&j.seat)
	runs := j.todo()
	for polls := 0; ; polls++ {
		runs = j.enter(j.recheck(runs))
		mine, theirs := j.fleet.claim(j, runs)
		if runs = theirs; len(mine) > 0 || len(theirs) == 0 || j.refresh {
			j.settle(theirs) // They go round again, so this producer holds none of them up.
			runs = mine
			break
		}
		j.engine.room.leave(&j.seat)
		if j.reread = true; !clock.Sleep(j, j.fleet.poll(polls)) {
			j.end(context.Cause(j)) // Its context may have seen the deadline before its timer did.
			return
		}
	}
	if len(runs) > 0 {
		j.produce(runs)
	}
}

// recheck settles the runs that need no producer after all, and returns the others.
// Without it, a caller whose read missed just before a load was stored would load again.
func (j *job[V]) recheck(runs []*run[V]) []*run[V] {
	var (
		doubtful []*run[V]
		keys     []string
	)
	runs = slices.DeleteFunc(runs, func(r *run[V]) bool {
		f := r.flight
		f.shard.Lock()
		defer f.shard.Unlock()
		r.outdated = r.outdated || f.shard.written.since(r.mark)
		switch {
		case r.retired:
		case f.state == beaten:
			f.settle(r) // Its callers can start a load that may be stored.
		case r.timedOut():
		case j.reread || r.again || r.outdated || r.read.From == store.FromNear || f.shard.stored.since(r.mark):
			r.mark.at = f.shard.now.Add(1)
			doubtful, keys = append(doubtful, r), append(keys, f.key)
		}
		return r.retired
	})
	if len(doubtful) == 0 {
		return runs
	}
	start, done := j.engine.Events.Start(), map[*run[V]]bool{}
	for i, read := range j.engine.Store.GetMany(j, keys, j.briefOp()) {
		r := doubtful[i]
		if read.Err != nil {
			j.engine.Events.Swallowed(j, "read", keys[i], start, read.Err)
		}
		r.flight.shard.Lock()
		r.outdated = r.outdated && read.Err != nil
		if r.read = read; read.State() == store.Fresh || (read.State() == store.Stale && r.waiter != nil) {
			r.result, r.started, done[r] = Hit(read.Entry, Shared), r.mark.at, true
			r.flight.settle(r)
		}
		r.flight.shard.Unlock()
	}
	return slices.DeleteFunc(runs, func(r *run[V]) bool { return done[r] })
}

// timedOut reports whether r's callers have waited for its server in vain, and should not do so twice.
func (r *run[V]) timedOut() bool { return r.read.Err != nil && errors.Is(r.read.Err, fault.ErrTimeout) }

// readVersions comes before the producer, because a value is as old as its producer's start.
func (j *job[V]) readVersions(runs []*run[V]) {
	j.since = j.engine.invalidations.last.Load()
	if len(j.Tags) == 0 || len(runs) == 0 {
		return
	}
	if !slices.ContainsFunc(runs, func(r *run[V]) bool { return !r.timedOut() }) {
		j.versions, j.tagErr = store.Unversioned(j.Tags), runs[0].read.Err
		return
	}
	start := j.engine.Events.Start()
	if j.versions, j.tagErr = j.engine.Store.Versions(j, j.Tags, j.versionsOp(&j.Settings)); j.tagErr != nil {
		j.engine.Events.Swallowed(j, "read", runs[0].flight.key, start, j.tagErr)
	}
}

// versionsOp is for the tags of an entry that will have the settings s.
func (j *job[V]) versionsOp(s *Settings) store.Op {
	op := j.briefOp()
	op.Span = j.engine.Span(s)
	return op
}

func (j *job[V]) settle(runs []*run[V]) {
	for _, r := range runs {
		r.flight.shard.Lock()
		r.flight.settle(r)
		r.flight.shard.Unlock()
	}
}

// newJob returns a job with the values of ctx, but not its end.
func (e *Engine[V]) newJob(ctx context.Context, req *Request[V], deadline clock.Time) *job[V] {
	j := &job[V]{Request: req, engine: e, fleet: e.fleet, disposable: req.NoStore || e.KeepsNothing}
	j.values, j.deadline, j.runs = context.WithoutCancel(ctx), deadline, j.firstRuns[:0:1]
	j.open.Store(1)
	return j
}

// add returns nil for a refresh that would be one too many.
func (j *job[V]) add(r run[V]) *run[V] {
	j.mu.Lock()
	defer j.mu.Unlock()
	if r.waiter == nil && !j.counted {
		if j.counted = j.engine.beginRefresh(); !j.counted {
			return nil
		}
	}
	r.job, j.refresh = j, r.waiter == nil && (j.refresh || len(j.runs) == 0)
	if r.flight.nested {
		j.engine.room.exempt(&j.seat)
	}
	place := &j.first
	if len(j.runs) > 0 {
		place = new(run[V])
	}
	*place, j.runs = r, append(j.runs, place)
	j.open.Add(1)
	return place
}

// todo returns the runs in a slice that the job's goroutine may change.
func (j *job[V]) todo() []*run[V] { return append(j.firstRuns[1:1], j.runs...) }

// start begins the job, once it has all its runs.
func (j *job[V]) start() {
	j.launched.Store(true)
	if j.deadline != clock.Never {
		j.mu.Lock()
		j.timer = time.AfterFunc(j.deadline.Left(), func() { j.end(fault.ErrTimeout) })
		j.mu.Unlock()
	}
	j.drop()
	go func() {
		parallel.GrowStack()
		j.load()
	}()
}

// drop hears that a run has retired, and calls off a job that has none left.
func (j *job[V]) drop() {
	if j.open.Add(-1) == 0 && !j.finished.Load() {
		go j.end(context.Canceled)
	}
}

// end fails the runs that have no result, without waiting for the job's
// goroutine, which a producer may never give back. The first cause counts.
func (j *job[V]) end(cause error) {
	j.finished.Store(true)
	j.mu.Lock()
	cause = j.cancel(cause)
	if j.counted {
		j.counted = false
		j.engine.refreshes.Add(-1)
	}
	runs, p := j.runs, j.producer
	if j.producer = nil; j.timer != nil {
		j.timer.Stop()
	}
	j.mu.Unlock()
	if p == nil && j.open.Load() == 0 {
		return
	}
	err := j.engine.named(cause)
	if p != nil {
		p.report(err)
		j.fleet.abandon(p.runs)
	}
	for _, r := range runs {
		f := r.flight
		f.shard.Lock()
		if r == f.winner && !r.retired {
			f.serveWinner() // Only the write-back is late.
		} else if !r.retired {
			if r.result.outcome == passed {
				r.result = Result[V]{Err: err}
			}
			r.pause()
			f.settle(r)
		}
		f.shard.Unlock()
	}
}

// forget lets go of the past, once the job has ended. A value may keep its producer's
// context, and would otherwise keep every value before it and every invalidation after it.
func (j *job[V]) forget() {
	for _, r := range j.runs {
		r.flight.shard.Lock()
		if r.read, r.mark = (store.Read[V]{}), (Mark{}); r.claim != nil {
			r.claim.Read = r.read
		}
		r.flight.shard.Unlock()
	}
	j.since = nil
}

// Value implements context.Context.
func (j *job[V]) Value(key any) any {
	switch key {
	case any(j.engine):
		return j
	case producerKey{}:
		return &j.call
	}
	return j.jobContext.Value(key)
}

// jobOf returns the job of e whose producer has ctx, or nil.
func (e *Engine[V]) jobOf(ctx context.Context) *job[V] {
	j, _ := ctx.Value(e).(*job[V])
	return j
}

// descendsFrom reports whether j, which may be nil, is r's job or one that it waits for.
func (j *job[V]) descendsFrom(r *run[V]) bool {
	for j != nil && j != r.job {
		j = j.parent
	}
	return j != nil
}
