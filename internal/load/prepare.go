package load

import (
	"slices"
	"time"

	"github.com/cached/cached/internal/event"
	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/store"
)

// nestedPolls is where the polls of a load that a producer waits for stop slowing, since the pauses of a chain add up.
const nestedPolls = 2

// prepare returns the runs that the job's producer is to be called for, once it may be.
// After each wait it starts again, since the keys may have been loaded or written meanwhile.
func (j *job) prepare() []*run {
	for polls := 0; j.enter(preparing); {
		runs, all := j.live()
		runs = j.reread(runs)
		for _, r := range runs {
			r.defers = j.fleet().defers(r)
		}
		if j.needsPermit(runs) && !j.permit.TryAcquire() {
			if !j.awaitPermit() {
				return nil
			}
			continue
		}
		if len(j.seal()) > all {
			continue // A gatherer added keys until now, or the queue would fill with small batches.
		}
		mine, theirs := j.fleet().claim(j, runs)
		if len(mine) > 0 || len(theirs) == 0 || j.isRefresh() {
			settle(theirs) // Their waiters try again, so that this producer holds none of them up.
			return mine
		}
		j.permit.Release()
		if j.root.Load() != nil {
			polls = min(polls, nestedPolls)
		}
		if !j.awaitOthers(theirs, j.fleet().poll(polls)) {
			return nil
		}
		polls++
	}
	return nil
}

// reread reads again the keys that may have changed, settles the runs that need no producer after all, and
// returns the others. Without it, a caller whose read missed just before a load was stored would load again.
func (j *job) reread(runs []*run) []*run {
	var (
		toRead []*run
		keys   []journal.Watch
	)
	for _, r := range runs {
		if r.needsReread() {
			toRead = append(toRead, r)
		}
	}
	if len(toRead) == 0 {
		return runs
	}
	now := j.engine.Journal.Tick()
	for _, r := range toRead {
		keys = append(keys, r.key.From(now))
	}
	start := j.engine.Events.Start()
	for i, read := range j.engine.Store.GetMany(j.values, keys, j.briefOp()) {
		if err := read.Failure(); err != nil {
			j.engine.Events.Swallowed(j.values, "read", keys[i].Name(), start, err)
		}
		j.View.Apply(&read)
		toRead[i].saw(read, keys[i])
	}
	return withoutRetired(runs)
}

func (r *run) needsReread() bool {
	r.lock()
	defer r.unlock()
	old := (r.waited && !r.job.fleet().claimSparesRead(r)) || r.read.From == store.FromNear
	r.waited = false
	if r.job.sharing == alone || r.need == nothing {
		r.key = r.key.From(r.job.engine.Journal.Now())
		return false
	}
	// A caller who has waited for the server in vain should not do so twice without cause.
	return r.key.Since(r.job.Tags) != journal.Unchanged || (old && !r.read.TimedOut())
}

// saw takes a read that began at key's moment. Unless it failed, the run dates from then.
func (r *run) saw(read store.Read, key journal.Watch) {
	r.lock()
	defer r.unlock()
	r.read = read
	if !read.Unreachable() || read.From == store.FromStandby {
		r.key = key
	}
	state := read.State()
	switch {
	case r.need == audit:
		if state != store.Fresh {
			r.need = renew
		} else if read.Verdict == store.NotMine {
			r.need = nothing
		}
	case state == store.Missing:
	case state == store.Stale && r.need == renew:
	case r.job.sharing == shadow:
		r.need = nothing
	default:
		r.result = Served(&read)
		r.started = key.Moment
		r.flight.settle(r)
	}
}

// needsPermit is false if other processes are loading all the keys.
func (j *job) needsPermit(runs []*run) bool {
	return j.permit != nil && slices.ContainsFunc(runs, func(r *run) bool { return !r.defers })
}

// awaitPermit reports whether the job has got a place under MaxLoads. A refresh does not wait for one.
func (j *job) awaitPermit() bool {
	start := j.engine.Events.Start()
	j.engine.audits.cancelFor(j)
	if !j.isRefresh() && j.queue(j.permit.Acquire(), nil) {
		return true
	}
	j.engine.Events.Emit(j.values, event.SkippedLoad, start, nil)
	return false
}

// awaitOthers pauses while other processes load the keys of runs.
// An eviction of one ends the pause, since it may be for their result.
func (j *job) awaitOthers(runs []*run, pause time.Duration) bool {
	written := make(chan struct{}, 1)
	stops := make([]func(), len(runs))
	for i, r := range runs {
		stops[i] = r.key.Notify(written)
	}
	wanted := j.queue(written, time.After(pause))
	for _, stop := range stops {
		stop()
	}
	return wanted
}

// queue waits for either channel, and reports false if the job ends first. It does once its callers have left.
func (j *job) queue(ready <-chan struct{}, ring <-chan time.Time) bool {
	wake := make(chan struct{})
	j.mu.Lock()
	j.wake = wake
	j.mu.Unlock()
	if !j.enter(queued) {
		return false
	}
	j.eachRun(func(r *run) { r.flight.line.advance() }) // Its callers may have left already.
	if runs, _ := j.live(); len(runs) == 0 {
		return false
	}
	select {
	case <-ready:
	case <-ring:
	case <-wake:
		return false
	}
	wanted := false
	j.eachRun(func(r *run) {
		r.waited = true
		wanted = true
	})
	return wanted
}

// eachRun calls do with each run that is still wanted, locked.
func (j *job) eachRun(do func(*run)) {
	j.mu.Lock()
	runs := j.runs
	j.mu.Unlock()
	for _, r := range runs {
		r.lock()
		if !r.retired {
			do(r)
		}
		r.unlock()
	}
}

// readVersions comes before the producer, because a value is as old as its producer's start.
func (j *job) readVersions(runs []*run) {
	if len(j.Tags) == 0 || len(runs) == 0 {
		return
	}
	if !slices.ContainsFunc(runs, func(r *run) bool { return !r.read.TimedOut() }) {
		j.versions = store.Unversioned(j.Tags)
		j.tagErr = runs[0].read.Err
		return
	}
	start := j.engine.Events.Start()
	j.versions, j.tagErr = j.engine.Store.Versions(j.values, j.Tags, j.versionsOp(&j.Settings))
	if j.tagErr != nil {
		j.engine.Events.Swallowed(j.values, "read", runs[0].key.Name(), start, j.tagErr)
	}
}

// readLag comes last before the producer, so that it misses no write that came before that.
func (j *job) readLag(runs []*run) {
	log := j.engine.Lag
	if log == nil || (j.engine.KeepsNothing && j.outermost().engine.KeepsNothing) {
		return
	}
	var (
		asked []*run
		keys  []string
	)
	for _, r := range runs {
		if r.read.Unreachable() {
			// The result will do for standby, where others' writes go unnoticed anyway.
			r.window = log.Own(r.key.Name())
			r.product.lagUnknown = true
		} else {
			asked = append(asked, r)
			keys = append(keys, r.key.Name())
		}
	}
	start := j.engine.Events.Start()
	windows, err := log.Read(j.values, keys, j.briefOp())
	if err != nil {
		j.engine.Events.Swallowed(j.values, "read", asked[0].key.Name(), start, err)
	}
	for i, r := range asked {
		r.window = windows[i]
	}
}

// versionsOp is for the tags of an entry that will have the settings s.
func (j *job) versionsOp(s *Settings) store.Op {
	op := j.briefOp()
	op.Span = j.engine.Span(s)
	return op
}
