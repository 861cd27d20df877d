package load

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/load/limit"
	"github.com/cached/cached/internal/wire"
)

// jobState is where a job is in its life. Until it is storing, anybody can abort it.
//
//	forming ──> preparing ──> calling ──> storing
//	              │   ↑
//	              queued         for a place under MaxLoads, or for another process's lease
type jobState uint8

const (
	forming jobState = iota
	preparing
	queued
	calling
	storing
	aborted
)

// job is one call of a producer, with all that comes before and after it. It has one goroutine.
type job struct {
	// These never change once it has started.
	*Request
	engine *Engine
	values context.Context // its first caller's, without its end
	parent *job            // the job, of any cache, whose producer waits for this one
	asked  clock.Time      // when its first caller came
	permit *limit.Permit
	ended  chan struct{} // closed by finish; only a job with a View has it

	gathering *time.Timer // starts a gathered job; its gatherer's lock guards it

	// Its goroutine sets these before any run is producing, and they never change afterwards.
	versions []wire.Tag
	tagErr   error      // why the versions are unknown
	made     clock.Time // when its producer started

	// These are for nested loads: see waits.go.
	keys      atomic.Int64        // len(runs)
	depth     atomic.Int64        // of the loads beside a batch that led to it
	root      atomic.Pointer[job] // the outermost of those whose producers wait for it, or nil
	forBatch  atomic.Bool         // the producer of a batch waits for it
	impatient atomic.Bool         // a load that it led to has waited in vain for another process
	waitsFor  map[*caller]map[*job]bool

	mu          sync.Mutex // guards the rest
	state       jobState
	runs        []*run
	open        int  // runs that are not retired
	sealed      bool // it takes no more runs
	awaited     bool // some run is no refresh
	counted     bool // towards MaxRefreshes
	finished    bool
	delaysDrain bool
	wake        chan struct{} // closed if it is aborted while queued
	call        *call         // from calling on
}

// load is a miss from top to bottom.
func (j *job) load() {
	growStack(0)
	defer j.cleanUp()
	if runs := j.prepare(); len(runs) > 0 {
		j.readLag(runs)
		j.produce(runs)
	}
}

// growStack gives a new goroutine the stack that a store's call needs, while there is nothing
// on it to copy. That saves a sixth of a Zipf workload in memory that misses one time in five.
//
//go:noinline
func growStack(i int) byte {
	var frame [8 << 10]byte
	return frame[i]
}

// newJob returns a job with the values of ctx, but not its end.
func (e *Engine) newJob(ctx context.Context, req *Request, asked clock.Time) *job {
	j := &job{Request: req, engine: e, values: context.WithoutCancel(ctx), asked: asked, permit: e.limit.NewPermit()}
	if req.View != nil {
		j.ended = make(chan struct{})
	}
	return j
}

// add puts r in its flight and in the job, under the lock of its shard. It returns the job's number of runs,
// or 0 if the job is sealed. A refresh that would be one too many is left out.
func (j *job) add(r *run) int {
	j.mu.Lock()
	defer j.mu.Unlock()
	switch {
	case j.sealed:
		return 0
	case !r.refresh:
		j.awaited = true
	case !j.counted && !j.engine.beginRefresh():
		return max(len(j.runs), 1)
	default:
		j.counted = true
	}
	j.delaysDrain = j.delaysDrain || j.engine.Begin()
	r.job = j
	r.key = r.key.Clone()
	r.flight.runs = append(r.flight.runs, r)
	j.engine.audits.add(r)
	if r.flight.line.urgent {
		r.flight.hurry(j, r)
	}
	j.runs = append(j.runs, r)
	j.open++
	j.keys.Add(1)
	return len(j.runs)
}

// start begins the job, once it has all its runs.
func (j *job) start() {
	j.seal()
	go j.load()
}

// seal ends the gathering, and returns all the runs that the job has had.
func (j *job) seal() []*run {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.sealed = true
	return j.runs
}

// enter moves the job to a state, and reports false if it has been aborted.
func (j *job) enter(state jobState) bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.state != aborted {
		j.state = state
	}
	return j.state != aborted
}

func (j *job) isRefresh() bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	return !j.awaited
}

// needsWaiters reports whether the job is of no use once its callers have left.
func (j *job) needsWaiters() bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.state == queued || j.sharing != shared || j.NoStore || j.engine.KeepsNothing
}

// drop hears that a run has retired, and calls off a job that has none left.
func (j *job) drop() {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.open--
	if j.open > 0 || (j.state != queued && j.state != calling) {
		return
	}
	j.sealed = true
	// If its callers left at their deadline, its own comes a moment later, and is the true cause.
	if j.state == queued || j.call.producer.deadline.Left() > 10*time.Millisecond {
		go j.abort(context.Canceled)
	}
}

// abort fails the runs that have no result. It does not wait for the job's goroutine,
// which a producer may never give back. The first cause counts.
func (j *job) abort(cause error) {
	j.mu.Lock()
	was := j.state
	runs := j.runs
	c := j.call
	if was >= storing {
		j.mu.Unlock()
		return
	}
	j.state = aborted
	j.sealed = true
	j.uncountLocked()
	defer j.finish()
	if was == queued {
		close(j.wake)
	}
	j.mu.Unlock()

	if was == calling {
		c.abandon(cause)
	}
	j.fail(runs, cause)
	if was == calling {
		closeWatches(runs) // Its goroutine will not use them again.
	}
}

// fail settles the runs that are left with cause.
func (j *job) fail(runs []*run, cause error) {
	result := Failure(j.engine.named(cause))
	if cause == fault.ErrTimeout { //nolint:errorlint // That very error.
		result.outcome = timedOut
	}
	for _, r := range runs {
		r.lock()
		if !r.retired {
			r.result = result
			r.pause()
			r.flight.settle(r)
		}
		r.unlock()
	}
}

// cleanUp ends the job's goroutine. The waiters of any run that is left try again.
func (j *job) cleanUp() {
	defer j.finish()
	j.permit.Release()
	j.mu.Lock()
	runs := j.runs
	c := j.call
	wasAborted := j.state == aborted
	j.state = aborted
	j.sealed = true
	j.uncountLocked()
	left := j.open
	j.mu.Unlock()
	if wasAborted && c != nil {
		return // Whoever aborted the call does the rest.
	}
	if left > 0 {
		settle(runs)
	}
	if c != nil {
		c.producer.end(context.Canceled)
	}
	closeWatches(runs)
}

func (j *job) finish() {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.finished {
		return
	}
	j.finished = true
	j.engine.End(j.delaysDrain)
	if j.ended != nil {
		close(j.ended)
	}
}

func (j *job) uncountLocked() {
	if j.counted {
		j.counted = false
		j.engine.refreshes.Add(-1)
	}
}

func settle(runs []*run) {
	for _, r := range runs {
		r.lock()
		r.flight.settle(r)
		r.unlock()
	}
}

func closeWatches(runs []*run) {
	for _, r := range runs {
		r.key.Close()
	}
}

// live returns the runs that are still wanted, and how many the job has had.
func (j *job) live() (runs []*run, all int) {
	j.mu.Lock()
	runs = j.runs
	j.mu.Unlock()
	return withoutRetired(slices.Clone(runs)), len(runs)
}

func withoutRetired(runs []*run) []*run {
	return slices.DeleteFunc(runs, func(r *run) bool {
		r.lock()
		defer r.unlock()
		return r.retired
	})
}
