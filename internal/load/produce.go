package load

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/event"
	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/store"
)

var errGoexit = errors.New("runtime.Goexit was called")

// producerKey finds the nearest producer in a context, whatever its cache.
type producerKey struct{}

// producer is the context of a job's producer. A value may keep it for long, so it lets go of the job when that ends.
type producer struct {
	lazyContext
	call atomic.Pointer[call] // nil once the job has ended
}

// call is what a producer was called for. While that runs, only its overrides and its sources change.
type call struct {
	job        *job
	producer   *producer
	runs       []*run
	refresh    bool
	background bool            // as all of its runs are
	ctx        context.Context // as the observer gave it
	observed   func(error)
	start      clock.Time
	timer      *time.Timer // rings at LoadTimeout

	overrides overrides // has a lock of its own
	sources   sources   // likewise
}

// Value implements context.Context.
func (p *producer) Value(key any) any {
	if key == (producerKey{}) {
		return p
	}
	return p.standard().Value(key)
}

// callOf returns the call of the producer whose context is ctx, or nil.
func callOf(ctx context.Context) *call {
	if p, ok := ctx.Value(producerKey{}).(*producer); ok {
		return p.call.Load()
	}
	return nil
}

// produce calls the producer for runs, gives each its result, and writes those
// back. If the job is aborted first, the result is dropped.
func (j *job) produce(runs []*run) {
	c := j.begin(runs)
	if c == nil {
		return
	}
	var entries []*store.Entry
	err := errGoexit
	// Deferred, because a producer that calls Goexit takes this goroutine with it.
	defer func() {
		j.permit.Release()
		if value := recover(); value != nil || err == errGoexit { //nolint:errorlint // That very error.
			entries, err = nil, c.panicked(value)
		}
		if c.producer.deadline.Left() == 0 {
			j.abort(fault.ErrTimeout) // The producer may have seen its deadline before the timer did.
		}
		if !j.enter(storing) {
			c.noteStopped()
			return
		}
		c.stopTimer()
		c.report(err, false)
		c.judge(entries, err)
		j.audit(c.runs)
		j.inParts(c.runs, (*job).writeBack)
	}()
	var produced error
	if j.Many != nil {
		entries, produced = j.Many(c.ctx, keysOf(c.runs))
	} else {
		entries = make([]*store.Entry, 1)
		entries[0], produced = j.One(c.ctx)
	}
	_ = errors.Is(produced, fault.ErrNotFound) // A nil pointer in the error panics here, where that is caught.
	err = produced
}

// begin starts the runs that are still wanted. It returns nil if there is none.
func (j *job) begin(runs []*run) *call {
	j.made = clock.Now()
	runs = slices.DeleteFunc(runs, func(r *run) bool {
		r.lock()
		defer r.unlock()
		if r.retired {
			j.fleet().abandon(r)
			return true
		}
		r.phase = producing
		r.started = j.engine.Journal.Tick()
		return false
	})
	if len(runs) == 0 {
		return nil
	}
	p := &producer{lazyContext: lazyContext{values: j.values, deadline: j.made.Deadline(j.LoadTimeout)}}
	c := &call{job: j, producer: p, runs: runs, refresh: j.isRefresh(), start: j.engine.Events.Start()}
	c.background = !slices.ContainsFunc(runs, func(r *run) bool { return !r.background })
	c.ctx, c.observed = j.engine.Events.StartLoad(p, len(runs), c.refresh)

	j.mu.Lock()
	wanted := j.state != aborted && j.open > 0
	if wanted {
		j.state = calling
		j.call = c
		p.call.Store(c)
		if p.deadline != clock.Never {
			c.timer = time.AfterFunc(j.LoadTimeout, func() { j.abort(fault.ErrTimeout) })
		}
	}
	j.mu.Unlock()
	if wanted {
		return c
	}
	p.cancel(context.Canceled)
	j.engine.Events.EndLoad(c.observed, context.Canceled)
	c.abandonClaims()
	c.noteStopped()
	return nil
}

func (p *producer) end(cause error) {
	p.call.Store(nil)
	p.cancel(cause)
}

// abandon gives up on a producer that is still running.
func (c *call) abandon(cause error) {
	c.producer.end(cause)
	c.stopTimer()
	c.report(c.job.engine.named(cause), cause != fault.ErrTimeout) //nolint:errorlint // That very error.
	c.abandonClaims()
	c.awaitReturn()
}

func (c *call) stopTimer() {
	if c.timer != nil {
		c.timer.Stop()
	}
}

func (c *call) abandonClaims() {
	for _, r := range c.runs {
		c.job.fleet().abandon(r)
	}
}

// awaitReturn takes the place under MaxLoads from an abandoned producer that
// ignores its context, once it has run for a second LoadTimeout.
func (c *call) awaitReturn() {
	j := c.job
	if j.permit == nil || j.engine.life.Err() != nil {
		return
	}
	limit := j.made.Deadline(j.LoadTimeout).Add(j.LoadTimeout)
	if limit == clock.Never {
		limit = clock.Now().Add(DefaultTimeout)
	}
	time.AfterFunc(limit.Left(), func() {
		if c.noteStopped() && j.engine.life.Err() == nil {
			const warning = "a producer ignores its context: it no longer counts towards MaxLoads"
			j.engine.Events.WarnKey(warning, c.runs[0].flight.line.key, "running", time.Duration(clock.Now()-j.made))
		}
	})
}

// noteStopped notes that a producer whose result is dropped works no more. It reports whether that is news.
func (c *call) noteStopped() (news bool) {
	c.job.permit.Release()
	for _, r := range c.runs {
		r.lock()
		news = news || r.phase == producing
		r.producerReturned()
		r.unlock()
	}
	return news
}

// panicked takes what recover returned, which is nil after a Goexit, and returns the producer's error.
func (c *call) panicked(value any) error {
	if value == nil {
		value = errGoexit
	}
	return c.job.engine.panicked(c.runs[0].flight.line.key, value)
}

// report counts the end of the producer. One that was called off, because nobody wants it any more, has not failed.
func (c *call) report(err error, calledOff bool) {
	events := c.job.engine.Events
	kind := event.Load
	if c.refresh {
		kind = event.Refresh
	}
	at := 0
	if split, ok := err.(KeyErrors); ok { //nolint:errorlint // Nothing wraps it.
		at = slices.IndexFunc(split, func(err error) bool { return err != nil && !errors.Is(err, fault.ErrNotFound) })
		err = nil
		if at >= 0 {
			err = split[at]
		}
	}
	events.EndLoad(c.observed, err)
	events.Emit(c.ctx, kind, c.start, err)
	if err == nil || calledOff || (len(c.runs) == 1 && errors.Is(err, fault.ErrNotFound)) {
		return
	}
	events.Emit(c.ctx, event.LoadError, c.start, err)
	if c.refresh {
		events.WarnKey("refresh failed: keeping the stale value", c.runs[at].flight.line.key, "error", err)
	}
}
