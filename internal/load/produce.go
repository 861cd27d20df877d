package load

import (
	"context"
	"errors"
	"runtime/debug"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/event"
	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/store"
	"github.com/cached/cached/internal/wire"
)

var errGoexit = errors.New("runtime.Goexit was called")

// producer is the call of a job's producer.
type producer[V any] struct {
	job      *job[V]
	runs     []*run[V]
	ctx      context.Context // as the observer gave it
	observed func(error)
	start    clock.Time
	overrides

	value  V            // of a single key
	values map[string]V // of a batch
	err    error
	change [1]store.Change[V] // spares a single key's write-back an allocation
}

// produce calls the producer for runs, gives each its result, and writes those
// back. If the job ends first, the result is dropped.
func (j *job[V]) produce(runs []*run[V]) {
	p, events := &j.call, j.engine.Events
	p.job, p.runs, p.start = j, runs, events.Start()
	p.ctx, p.observed = events.StartLoad(j, len(runs), j.refresh)
	if !j.begin(p) {
		events.EndLoad(p.observed, context.Cause(j))
		j.fleet.abandon(runs)
		return
	}
	returned := false
	// Deferred, because a producer that calls Goexit takes this goroutine with it.
	defer func() {
		if j.engine.room.leave(&j.seat); !returned {
			p.panicked(recover())
		}
		if j.finish() {
			p.report(p.err)
			p.judge()
			j.inParts(runs, (*job[V]).writeBack)
		}
	}()
	if j.Many != nil {
		p.values, p.err = j.Many(p.ctx, keysOf(runs))
	} else {
		p.value, p.err = j.One(p.ctx)
	}
	_ = errors.Is(p.err, fault.ErrNotFound) // A nil pointer in the error panics here, where that is caught.
	returned = true
}

// panicked takes what recover returned, which is nil after a Goexit.
func (p *producer[V]) panicked(value any) {
	if value == nil {
		value = errGoexit
	}
	stack := debug.Stack()
	p.err = p.job.engine.Panicked(value, stack)
	p.job.engine.Events.WarnKey("producer panicked", p.runs[0].flight.key, "panic", value, "stack", string(stack))
}

// begin marks the runs as started, unless the job has ended.
func (j *job[V]) begin(p *producer[V]) bool {
	j.made = clock.Now()
	for _, r := range p.runs {
		r.flight.shard.Lock()
		r.started = r.flight.shard.now.Add(1)
		r.flight.shard.Unlock()
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.finished.Load() {
		return false
	}
	j.producer = p
	return true
}

// finish reports whether the producer returned in time for its result to count.
func (j *job[V]) finish() bool {
	if j.deadline.Left() == 0 {
		j.end(fault.ErrTimeout) // The producer may have seen its deadline before the timer did.
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	inTime := j.producer != nil
	j.producer = nil
	j.finished.Store(true)
	return inTime
}

func (p *producer[V]) report(err error) {
	events, kind, key := p.job.engine.Events, event.Load, p.runs[0].flight.key
	if p.job.refresh {
		kind = event.Refresh
	}
	events.EndLoad(p.observed, err)
	events.Emit(p.ctx, kind, p.start, err)
	// A load that was called off, because nobody wants it any more, has not failed.
	if err == nil || (len(p.runs) == 1 && errors.Is(err, fault.ErrNotFound)) || errors.Is(p.job.Err(), context.Canceled) {
		return
	}
	events.Emit(p.ctx, event.LoadError, p.start, err)
	if p.job.refresh {
		events.WarnKey("refresh failed: keeping the stale value", key, "error", err)
	}
}

// judge turns what the producer returned into the result of each run, and offers it to its flight.
func (p *producer[V]) judge() {
	j := p.job
	p.applyOverrides()
	late := p.readLateTags()
	for _, r := range p.runs {
		tags, beaten := j.versions, false
		if r.lateTags {
			tags, beaten = late.tagsFor(tags, r.settings.Tags)
			beaten = beaten || j.since.covers(r.settings.Tags)
		}
		result := p.resultOf(r, tags)
		if r.entry != nil {
			r.entry.Made = j.made
		}
		r.storable = !result.failed() && !r.settings.NoStore && !beaten
		if r.tagErr = j.tagErr; r.lateTags {
			r.tagErr = late.err
		}
		f := r.flight
		f.shard.Lock()
		if beaten {
			f.beat()
		}
		if !r.retired {
			r.result, r.doubted = result, r.lateTags && (beaten || late.err != nil)
			if f.offer(r); r == f.winner && r.timedOut() {
				f.serveWinner() // Nobody waits for that server twice.
			}
		}
		f.shard.Unlock()
	}
}

// resultOf also sets the entry that r is to store.
func (p *producer[V]) resultOf(r *run[V], tags []wire.Tag) Result[V] {
	e, batch := p.job.engine, p.job.Many != nil
	value, returned, err := p.value, true, p.err
	if batch {
		value, returned = p.values[r.flight.key]
	}
	notFound := err != nil && errors.Is(err, fault.ErrNotFound)
	if batch && notFound && len(p.runs) == 1 {
		err, notFound = nil, false
	}
	if err == nil && returned {
		own, err := e.Isolate(value)
		if store.Refused(err) {
			r.refusal = err
			return Result[V]{Entry: e.NewEntry(value, r.settings, nil), outcome: produced}
		} else if err != nil {
			return Result[V]{Err: e.named(err)}
		}
		r.entry = e.NewEntry(own, r.settings, tags)
		return Result[V]{Entry: r.entry, outcome: produced}
	}
	result := Result[V]{Err: err}
	if returned {
		result.Entry = &store.Entry[V]{Value: value, Extras: store.Plain}
	}
	switch {
	case err == nil:
		r.entry, result.Err, result.outcome = e.newNotFound(tags), fault.ErrNotFound, omitted
	case notFound && batch:
		result.outcome = misleading
	case notFound:
		r.entry, result.outcome = e.newNotFound(tags), produced
	case returned && batch:
		result.outcome = partial
	}
	return result
}

func keysOf[V any](runs []*run[V]) []string {
	keys := make([]string, len(runs))
	for i, r := range runs {
		keys[i] = r.flight.key
	}
	return keys
}
