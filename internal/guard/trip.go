package guard

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/detach"
	"github.com/cached/cached/internal/fault"
)

// limit is how long a waiter waits.
type limit struct {
	timeout  time.Duration // 0 = for ever
	deadline clock.Time
}

func limitOf(timeout time.Duration) limit { return limit{timeout, clock.Now().Deadline(timeout)} }

// trip is one call to the backend. It runs in a goroutine of its own, so that
// those who wait for it can leave, and a late reply has nobody to go to.
type trip struct {
	attempt
	guard    *Guard
	deadline clock.Time

	ctx      context.Context // ends when the trip does, one way or another
	cancel   context.CancelFunc
	waiters  atomic.Int32
	judged   atomic.Bool
	finished atomic.Bool // orders err, and whatever the call wrote, before their readers
	err      error
}

// newTrip returns a trip with one waiter, and that waiter's context values.
func (g *Guard) newTrip(ctx context.Context, a attempt, l limit) *trip {
	t := &trip{attempt: a, guard: g, deadline: l.deadline}
	t.ctx, t.cancel = context.WithCancel(detach.Graft(g.life, ctx))
	t.waiters.Store(1)
	// A timeout shorter than the cache's says nothing of the server. A read
	// runs on to find out. A write is called off once its callers have left.
	if l.timeout > 0 && l.timeout < a.allowance {
		if a.purpose == reading {
			t.deadline = a.began.Add(a.allowance)
		} else {
			t.excused = true
		}
	}
	return t
}

// run makes a trip for one waiter.
func run[T any](ctx context.Context, t *trip, l limit, call func(context.Context) (T, error)) (T, error) {
	var value, zero T
	if err := ctx.Err(); err != nil {
		t.cancel()
		return zero, err
	}
	t.guard.workers.Go(func() {
		defer t.cancel()
		t.make(func(ctx context.Context) (err error) {
			value, err = call(ctx)
			return err
		})
	})
	var expired <-chan time.Time
	if l.deadline != clock.Never {
		timer := time.NewTimer(l.deadline.Left())
		defer timer.Stop()
		expired = timer.C
	}
	select {
	case <-t.ctx.Done():
	case <-expired:
	case <-ctx.Done():
		t.leave()
		return zero, ctx.Err()
	}
	switch {
	case t.finished.Load():
		return value, t.err
	case t.guard.life.Err() != nil:
		return zero, fault.ErrClosed
	}
	t.expire(l)
	return zero, fault.ErrTimeout
}

// make calls the backend, unless the trip has been called off.
func (t *trip) make(call func(context.Context) error) {
	if t.ctx.Err() != nil {
		return
	}
	ctx := t.ctx
	if t.deadline != clock.Never {
		var cancel context.CancelFunc
		ctx, cancel = t.deadline.Context(ctx, nil)
		defer cancel()
	}
	t.err = typed(protect(detach.Unwatched(ctx), call))
	// An error after the trip was called off says nothing about the server.
	if t.err != nil && t.ctx.Err() != nil {
		return
	}
	decided := t.judgeOnce(t.err)
	t.finished.Store(true)
	if decided != nil {
		// The waiters' next calls are to find the breaker open, if it opens.
		select {
		case <-decided:
		case <-t.ctx.Done():
		}
	}
}

// protect keeps a backend's panic from ending the process: no caller could recover it here.
func protect(ctx context.Context, call func(context.Context) error) (err error) {
	defer func() {
		if r := recover(); r != nil {
			err = fmt.Errorf("backend panicked: %v", r)
		}
	}()
	return call(ctx)
}

// expire is for a waiter whose time is up.
func (t *trip) expire(l limit) {
	if l.timeout >= t.allowance || (t.purpose == writing && t.excused) {
		t.judgeOnce(fault.ErrTimeout)
	}
	t.leave()
}

// leave is for a waiter that waits no longer.
func (t *trip) leave() {
	if t.waiters.Add(-1) > 0 {
		return
	}
	if t.purpose == writing || t.judged.Load() || t.ctx.Err() != nil {
		t.cancel()
		return
	}
	// A read runs on, or a frozen server would never be found out by callers in a hurry.
	left := t.deadline.Left()
	if t.deadline == clock.Never {
		left = t.allowance
	}
	timer := time.AfterFunc(left, func() {
		t.judgeOnce(fault.ErrTimeout)
		t.cancel()
	})
	context.AfterFunc(t.ctx, func() { timer.Stop() })
}

// judgeOnce tells the breaker how the trip went, once however many waited for it.
func (t *trip) judgeOnce(err error) (decided <-chan struct{}) {
	if t.server == nil || t.judged.Swap(true) {
		return nil
	}
	return t.judge(err)
}
