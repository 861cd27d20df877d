package load

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/event"
	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/parallel"
)

var errSoftTimeout = fmt.Errorf("the load has passed SoftTimeout: %w", fault.ErrTimeout)

// caller is one call of Load or LoadMany.
type caller[V any] struct {
	Request[V]
	engine   *Engine[V]
	ctx      context.Context
	parent   *job[V] // the job of this engine whose producer is the caller
	start    clock.Time
	deadline clock.Time
	troubled bool // the backend failed while it verified a run
	again    bool // it has been round once, so what it read is old

	waiters []waiter[V]
	own     *job[V] // for the keys of this round that nobody else is loading
	pending atomic.Int64
	served  chan struct{}
	first   [1]waiter[V]
}

// Load waits for a load of the key that the caller missed.
func (e *Engine[V]) Load(ctx context.Context, miss Miss[V], req *Request[V]) Result[V] {
	return e.loadSince(ctx, clock.Now(), miss, req)
}

// loadSince is Load for a caller whose timeouts run from start.
func (e *Engine[V]) loadSince(ctx context.Context, start clock.Time, miss Miss[V], req *Request[V]) Result[V] {
	c := e.newCaller(ctx, start, req)
	c.first[0].Miss, c.waiters = miss, c.first[:]
	c.wait()
	return c.conclude(&c.first[0])
}

// LoadMany is Load for distinct keys. It calls each with the result of each.
func (e *Engine[V]) LoadMany(ctx context.Context, misses []Miss[V], req *Request[V], each func(key string, r Result[V])) {
	start := clock.Now()
	if req.Each != nil {
		results, req := make([]Result[V], len(misses)), *req
		parallel.Each(len(misses), func(i int) { results[i] = e.loadSince(ctx, start, misses[i], req.single(misses[i].Key)) })
		for i, r := range results {
			each(misses[i].Key, r)
		}
		return
	}
	c := e.newCaller(ctx, start, req)
	c.waiters = make([]waiter[V], len(misses))
	for i, miss := range misses {
		c.waiters[i].Miss = miss
	}
	c.wait()
	for i := range c.waiters {
		each(c.waiters[i].Key, c.conclude(&c.waiters[i]))
	}
}

func (e *Engine[V]) newCaller(ctx context.Context, start clock.Time, req *Request[V]) *caller[V] {
	c := &caller[V]{Request: *req, engine: e, ctx: ctx, parent: e.jobOf(ctx), start: start, served: make(chan struct{}, 1)}
	c.Tags, c.deadline = Distinct(c.Tags), c.start.Deadline(c.LoadTimeout)
	return c
}

// wait returns once each waiter has a result. It goes round again for the keys whose load had none for it.
func (c *caller[V]) wait() {
	for i := range c.waiters {
		w := &c.waiters[i]
		w.caller, w.shard, w.result.outcome = c, c.engine.table.shard(w.Mark.hash), passed
	}
	c.verify()
	for ; c.join(); c.again = true {
		c.await()
	}
}

// join puts each waiter that has no result in its key's flight, starts the
// caller's own job, and reports whether there was any such waiter.
func (c *caller[V]) join() (joined bool) {
	c.own = nil
	c.pending.Store(1)
	for i := range c.waiters {
		w := &c.waiters[i]
		if w.result.outcome != passed {
			continue
		}
		w.shard.Lock()
		w.active, joined = true, true
		c.pending.Add(1)
		// Under the lock, or Close could pass this shard just before the flight is in it.
		if err := c.over(); err != nil {
			w.serve(Result[V]{Err: err})
		} else if err := w.paused(); err != nil {
			w.fallBack(err)
		} else {
			c.engine.flightLocked(&w.Miss, c.Tags).join(w)
		}
		w.shard.Unlock()
	}
	if c.own != nil {
		c.own.start()
	}
	return joined
}

// over returns the reason that c can start nothing more, if there is one.
func (c *caller[V]) over() error {
	switch {
	case c.engine.life.Err() != nil:
		return c.engine.named(fault.ErrClosed)
	case c.ctx.Err() != nil:
		return c.ctx.Err()
	case c.deadline.Left() == 0:
		return c.engine.named(fault.ErrTimeout)
	}
	return nil
}

// add gives r to the caller's own job, or to one that it shares with other callers.
func (c *caller[V]) add(r run[V]) *run[V] {
	if c.Gather != nil {
		return c.Gather.add(c.engine, &c.Request, r)
	}
	if c.own == nil {
		c.own = c.newJob(c.deadline)
	}
	return c.own.add(r)
}

// nested reports whether the caller is a producer of the same cache.
func (c *caller[V]) nested() bool { return c.parent != nil && !c.parent.finished.Load() }

func (c *caller[V]) newJob(deadline clock.Time) *job[V] {
	j := c.engine.newJob(c.ctx, &c.Request, deadline)
	j.parent = c.parent
	return j
}

// promotedDeadline gives a queued caller's job the whole LoadTimeout, since those behind it came later.
func (c *caller[V]) promotedDeadline() clock.Time { return clock.Now().Deadline(c.LoadTimeout) }

// await returns once each waiter of this round is served.
func (c *caller[V]) await() {
	if c.pending.Add(-1) == 0 {
		return
	}
	var (
		timer *time.Timer
		ring  <-chan time.Time
	)
	if alarm := c.alarm(clock.LongAgo); alarm != clock.Never {
		timer = time.NewTimer(alarm.Left())
		defer timer.Stop()
		ring = timer.C
	}
	for left := c.ctx.Done(); ; {
		select {
		case <-c.served:
			return
		case <-left:
			left = nil
			c.eachWaiting(func(w *waiter[V]) { w.leave(c.ctx.Err()) })
		case <-ring:
			now := clock.Now()
			c.wake(now)
			timer.Reset(c.alarm(now).Left())
		}
	}
}

// alarm returns the first time after past at which the caller must act for itself.
func (c *caller[V]) alarm(past clock.Time) clock.Time {
	at, soft := c.deadline, c.start.Deadline(c.SoftTimeout)
	// A job of its own that is alone in each flight ends by the same deadline, which spares a timer.
	if past >= at || (c.own != nil && len(c.own.runs) == len(c.waiters) && c.engine.Hold.Fetches == 1) {
		at = clock.Never
	}
	for i := range c.waiters {
		w := &c.waiters[i]
		if w.mayOvertake() {
			at = min(at, clock.Now().Add(overtakeAfter))
		}
		if soft > past && soft < at && w.Read.Entry.Kept(c.start) {
			at = soft
		}
	}
	return at
}

func (c *caller[V]) wake(now clock.Time) {
	if now < c.deadline {
		c.eachWaiting(func(w *waiter[V]) {
			if now >= c.start.Deadline(c.SoftTimeout) && w.Read.Entry.Kept(now) {
				w.fallBack(errSoftTimeout)
				w.flight.dispose()
			} else if now >= c.start.Add(overtakeAfter) {
				w.overtake()
			}
		})
		return
	}
	// Free the keys now, so that the caller's next call does not meet the loads that it gave up on.
	var late []*job[V]
	c.eachWaiting(func(w *waiter[V]) {
		for _, r := range w.flight.runs {
			if r.job.deadline <= now && (len(late) == 0 || late[len(late)-1] != r.job) {
				late = append(late, r.job)
			}
		}
	})
	for _, j := range late {
		j.end(fault.ErrTimeout)
	}
	c.eachWaiting(func(w *waiter[V]) {
		if r := w.flight.winner; r != nil && (w.place != nil || !c.engine.Hold.OwnResult) && r.suits(w) {
			w.take(r) // Only the write-back is late.
		}
		w.leave(c.engine.named(fault.ErrTimeout))
	})
}

func (c *caller[V]) eachWaiting(do func(*waiter[V])) {
	for i := range c.waiters {
		w := &c.waiters[i]
		w.shard.Lock()
		if w.waiting() {
			do(w)
		}
		w.shard.Unlock()
	}
}

// conclude counts how w's wait ended, and lets a kept value stand in for a failure.
func (c *caller[V]) conclude(w *waiter[V]) Result[V] {
	r, old, events := w.result, w.Read.Entry, c.engine.Events
	w.Miss = Miss[V]{Key: w.Key} // As in job.forget.
	if r.Entry == nil && r.Err != nil && r.outcome == failed {
		switch {
		case errors.Is(r.Err, fault.ErrClosed) && c.engine.life.Err() != nil, r.Source == 0 && r.Err == c.ctx.Err(): //nolint:errorlint // That very error.
			return Result[V]{Err: r.Err}
		case r.Source == 0 && errors.Is(r.Err, fault.ErrHoldFull):
			events.Emit(c.ctx, event.Refusal, c.start, r.Err)
		case r.Source == 0:
			r.Source = Shared
		}
	}
	if r.Source == Shared {
		events.Emit(c.ctx, event.SharedWait, c.start, r.Err)
	}
	// Each message has its own rate limit, so slow loads cannot hide failed ones.
	warning := "load failed: serving an expired value"
	if r.Err == errSoftTimeout { //nolint:errorlint // That very error.
		r.Err, warning = c.engine.named(r.Err), "load is slow: serving an expired value"
		events.Emit(c.ctx, event.SoftTimeout, c.start, r.Err)
	}
	if w.fallsBack || (r.failed() && old.Kept(clock.Now())) {
		events.Emit(c.ctx, event.Fallback, c.start, r.Err)
		events.WarnKey(warning, w.Key, "error", r.Err)
		return Result[V]{Entry: old, Err: r.Err, Source: Fallback}
	}
	return r
}
