package load

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/event"
	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/parallel"
	"github.com/cached/cached/internal/store"
)

var errSoftTimeout = fmt.Errorf("the load has passed SoftTimeout: %w", fault.ErrTimeout)

// caller is one call of Load or LoadMany.
type caller struct {
	// These never change once it has joined a line.
	Request
	engine       *Engine
	ctx          context.Context
	parent       *job // the job, of any cache, whose producer is the caller
	background   bool // it is the producer of a refresh, or of a load under one
	start        clock.Time
	joined       clock.Time // when it had verified what it could, and began to wait
	serverFailed bool       // while it verified a flight
	waiters      []waiter

	// Only its own goroutine uses these.
	own    *job // for the keys of this round that nobody else is loading
	rounds int
	held   bool // a key of this round waits for an earlier flight

	pending atomic.Int64  // waiters of this round that have yet to be served
	served  chan struct{} // gets a token when the last is
}

// Load waits for a load of the key that the caller missed, or found stale and cannot use so.
func (e *Engine) Load(ctx context.Context, miss Miss, req *Request) Result {
	c := e.newCaller(ctx, clock.Now(), req, miss)
	c.wait()
	return c.conclude(&c.waiters[0])
}

// LoadMany is Load for distinct keys. It returns the result of each.
func (e *Engine) LoadMany(ctx context.Context, misses []Miss, req *Request) []Result {
	all := e.newCaller(ctx, clock.Now(), req, misses...)
	callers := []*caller{all}
	if req.Each != nil {
		callers = make([]*caller, len(misses))
		for i, miss := range misses {
			callers[i] = e.newCaller(ctx, all.start, all.single(miss.Key.Name()), miss)
		}
	}
	// One key's fallback can be removed while the others are still loading.
	for waiting := callers; len(waiting) > 0; {
		parallel.Each(len(waiting), func(i int) { waiting[i].wait() })
		waiting = slices.DeleteFunc(slices.Clone(callers), (*caller).answered)
	}
	results := make([]Result, 0, len(misses))
	for _, c := range callers {
		for i := range c.waiters {
			results = append(results, c.conclude(&c.waiters[i]))
		}
	}
	return results
}

func (c *caller) answered() bool {
	for i := range c.waiters {
		if !c.waiters[i].answered() {
			return false
		}
	}
	return true
}

func (e *Engine) newCaller(ctx context.Context, start clock.Time, req *Request, misses ...Miss) *caller {
	c := &caller{
		Request: req.own(), engine: e, ctx: ctx, start: start, joined: start,
		served: make(chan struct{}, 1),
	}
	if outer := callOf(ctx); outer != nil {
		c.parent = outer.job
		c.background = outer.background
	}
	if c.background {
		c.SoftTimeout = 0 // An old value would spare nobody a wait, and leave the outer one stale.
	}
	shardOf := e.shardOf
	if req.sharing != shared {
		private := &shard{} // No other caller or write can find its lines there.
		shardOf = func(string) *shard { return private }
	}
	c.waiters = make([]waiter, len(misses))
	for i, miss := range misses {
		c.waiters[i] = waiter{Miss: miss, caller: c, shard: shardOf(miss.Key.Name())}
	}
	return c
}

// reclaim has a caller that is a producer take back the place that it lent while it waited.
// The call's own bounds hold for that wait too.
func (c *caller) reclaim() {
	until := c.deadline()
	hasFallback := func(w waiter) bool { return w.Read.Entry.Kept(c.start) }
	if c.sharing == shared && slices.ContainsFunc(c.waiters, hasFallback) {
		until = min(until, c.start.Deadline(c.SoftTimeout))
	}
	ctx, cancel := until.Context(c.ctx, nil)
	defer cancel()
	c.parent.permit.Reclaim(ctx.Done())
}

func (c *caller) deadline() clock.Time { return c.start.Deadline(c.LoadTimeout) }

// lastChance is when it stops waiting for loads whose results it cannot take, so that its own has time.
func (c *caller) lastChance() clock.Time { return c.joined.Add(c.share(3)) }

// wait returns once each waiter has a result. It goes round again for the keys whose load had none for it.
func (c *caller) wait() {
	c.verify()
	for !c.answered() {
		c.join()
		c.await()
	}
}

// join puts each waiter that has no result in its key's line, and starts the caller's own job.
func (c *caller) join() {
	c.own = nil
	c.held = false
	c.rounds++
	c.pending.Store(1)
	for i := range c.waiters {
		if w := &c.waiters[i]; !w.answered() {
			c.joinOne(w)
		}
	}
	if c.own != nil {
		c.own.start()
	}
}

func (c *caller) joinOne(w *waiter) {
	w.shard.mu.Lock()
	defer w.shard.mu.Unlock()
	w.active = true
	c.pending.Add(1)
	// Under the lock, or Close could pass this shard just before the waiter is in it.
	if err := c.over(); err != nil {
		w.serve(Failure(err))
		return
	}
	if err := w.paused(); err != nil {
		w.fallBack(err)
		return
	}
	w.shard.lineLocked(c.engine, w.Key.Name()).join(w)
	if w.active && len(w.flight.runs) == 0 {
		c.held = true
	}
}

// over returns the reason that c can start nothing more, if there is one.
func (c *caller) over() error {
	switch {
	case c.engine.life.Err() != nil:
		return c.engine.named(fault.ErrClosed)
	case c.ctx.Err() != nil:
		return c.ctx.Err()
	case c.deadline().Left() == 0:
		return c.engine.named(fault.ErrTimeout)
	}
	return nil
}

// add gives r to the caller's own job, or to one that it shares with other callers.
func (c *caller) add(r *run) {
	r.arg = c.key(r.key.Name()).Arg
	if c.Gather != nil {
		c.Gather.add(c.engine, &c.Request, r)
		return
	}
	if c.own == nil {
		c.own = c.newJob()
	}
	c.own.add(r)
}

func (c *caller) newJob() *job {
	j := c.engine.newJob(c.ctx, &c.Request, c.start)
	j.parent = c.parent
	return j
}

// await returns once each waiter of this round is served.
func (c *caller) await() {
	if c.parent != nil {
		defer c.stopWaiting()
	}
	if c.pending.Add(-1) == 0 {
		return
	}
	if c.parent != nil && c.parent.permit != nil {
		c.parent.permit.Lend()
		defer c.reclaim()
	}
	var (
		timer *time.Timer
		ring  <-chan time.Time
	)
	if !c.endsWithOwnJob() {
		timer = time.NewTimer(c.alarm(clock.LongAgo).Left())
		defer timer.Stop()
		ring = timer.C
	}
	for left := c.ctx.Done(); ; {
		select {
		case <-c.served:
			return
		case <-left:
			left = nil
			c.eachWaiting(func(w *waiter) { w.leave(c.ctx.Err()) })
		case <-ring:
			now := clock.Now()
			c.eachWaiting(func(w *waiter) { c.wake(w, now) })
			timer.Reset(c.alarm(now).Left())
		}
	}
}

// endsWithOwnJob reports whether the caller waits only for its own producer, which has started
// at once and so has the same deadline. A timer of its own would be a tenth of a miss in memory.
func (c *caller) endsWithOwnJob() bool {
	e := c.engine
	w := &c.waiters[0]
	immediate := e.InProcess && e.limit == nil && e.Leases == nil && e.Hold.Fetches == 1
	return immediate && c.own != nil && len(c.waiters) == 1 && c.rounds == 1 && w.Read.Entry == nil
}

// alarm returns the first time after past at which the caller must act for itself.
func (c *caller) alarm(past clock.Time) clock.Time {
	first := clock.Never
	consider := func(at clock.Time) {
		if at > past {
			first = min(first, at)
		}
	}
	consider(c.deadline())
	consider(c.start.Deadline(c.SoftTimeout))
	if c.held {
		consider(c.joined.Add(startBesideAfter))
		consider(c.lastChance())
	}
	return first
}

func (c *caller) wake(w *waiter, now clock.Time) {
	late := now >= c.deadline()
	slow := now >= c.start.Deadline(c.SoftTimeout) && w.mayFallBack()
	switch r := w.flight.winner; {
	case !late && !slow:
	case r != nil && r.suits(w):
		w.take(r) // Only the write-back is late.
	case late && w.run != nil:
		w.serve(Result{Err: c.engine.named(fault.ErrTimeout), Source: Loaded, outcome: timedOut})
	case late:
		w.serve(Failure(c.engine.named(fault.ErrTimeout)))
	default:
		w.fallBack(errSoftTimeout)
	}
	w.flight.line.advance()
}

func (c *caller) eachWaiting(do func(*waiter)) {
	for i := range c.waiters {
		w := &c.waiters[i]
		w.shard.mu.Lock()
		if w.active {
			do(w)
		}
		w.shard.mu.Unlock()
	}
}

// conclude counts how w's wait ended, and lets a kept value stand in for a failure.
func (c *caller) conclude(w *waiter) Result {
	r := w.result
	events := c.engine.Events
	loadFailed := r.failed() || r.Source == Fallback
	switch {
	case r.failed() && errors.Is(r.Err, fault.ErrClosed) && c.engine.life.Err() != nil:
		return Failure(r.Err)
	case loadFailed && w.Read.State() == store.Stale && c.ctx.Err() == nil && w.mayFallBack():
		return Hit(w.Read.Entry, Stale) // As any other caller would have had at once.
	case r.Source != 0:
	case r.Err == c.ctx.Err(): //nolint:errorlint // That very error.
		return r
	case errors.Is(r.Err, fault.ErrHoldFull):
		events.Emit(c.ctx, event.Refusal, c.start, r.Err)
	default:
		r.Source = Shared
	}
	if r.Source == Shared {
		events.Emit(c.ctx, event.SharedWait, c.start, r.Err)
	}
	if r.failed() && w.mayFallBack() {
		r = fallback(w.Read.Entry, r.Err)
	}
	if r.Source != Fallback {
		return r
	}
	// Each message has its own rate limit, so slow loads cannot hide failed ones.
	warning := "load failed: serving an expired value"
	if r.Err == errSoftTimeout { //nolint:errorlint // That very error.
		warning = "load is slow: serving an expired value"
		r.Err = c.engine.named(r.Err)
		events.Emit(c.ctx, event.SoftTimeout, c.start, r.Err)
	}
	events.Emit(c.ctx, event.Fallback, c.start, r.Err)
	events.WarnKey(warning, w.Key.Name(), "error", r.Err)
	return r
}
