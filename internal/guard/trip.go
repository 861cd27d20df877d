package guard

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"sync/atomic"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/detach"
	"github.com/cached/cached/internal/fault"
)

// patience is how long a read with no deadline runs on with nobody waiting for it.
const patience = time.Second

type purpose int

const (
	reading purpose = iota
	writing
)

// trip is one call to the backend. It runs in a goroutine of its own, so that
// those who wait for it can leave, and a late reply has nobody to go to.
type trip struct {
	guard   *Guard
	server  *server // nil if no breaker hears of it
	era     era
	key     string
	purpose purpose

	ctx      context.Context // ends when the trip does, one way or another
	cancel   context.CancelFunc
	waiters  atomic.Int32
	judged   atomic.Bool
	finished atomic.Bool // orders err, and whatever the call wrote, before their readers
	err      error
}

// newTrip returns a trip with one waiter, and that waiter's context values.
func (g *Guard) newTrip(ctx context.Context, s *server, key string, p purpose) *trip {
	t := &trip{guard: g, server: s, key: key, purpose: p}
	t.ctx, t.cancel = context.WithCancel(detach.Graft(g.life, ctx))
	t.waiters.Store(1)
	if s != nil {
		t.era = s.era()
	}
	return t
}

// run makes a trip for one waiter.
func run[T any](ctx context.Context, t *trip, deadline clock.Time, call func(context.Context) (T, error)) (T, error) {
	var value, zero T
	if err := ctx.Err(); err != nil {
		t.cancel()
		return zero, err
	}
	t.guard.crew.Go(func() {
		t.make(deadline, func(ctx context.Context) (err error) {
			value, err = call(ctx)
			return err
		})
	})
	if err := t.wait(ctx, deadline); err != nil {
		return zero, err
	}
	return value, t.err
}

// make calls the backend, and releases the waiters.
func (t *trip) make(deadline clock.Time, call func(context.Context) error) {
	defer t.cancel()
	if t.ctx.Err() != nil {
		return
	}
	ctx := t.ctx
	if deadline != clock.Never {
		var cancel context.CancelFunc
		ctx, cancel = deadline.Context(ctx, nil)
		defer cancel()
	}
	t.err = typed(protect(detach.Unwatched(ctx), call))
	// An error after the trip was called off says nothing about the server.
	if t.err == nil || t.ctx.Err() == nil {
		t.judge(t.err)
		t.finished.Store(true)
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

// wait returns nil once the trip has finished, or the reason to leave before that.
func (t *trip) wait(ctx context.Context, deadline clock.Time) error {
	if t.finished.Load() {
		return nil
	}
	var expired <-chan time.Time
	if deadline != clock.Never {
		timer := time.NewTimer(deadline.Left())
		defer timer.Stop()
		expired = timer.C
	}
	select {
	case <-t.ctx.Done():
	case <-expired:
	case <-ctx.Done():
		t.leave(deadline)
		return ctx.Err()
	}
	switch {
	case t.finished.Load():
		return nil
	case t.guard.life.Err() != nil:
		return fault.ErrClosed
	}
	t.judge(fault.ErrTimeout)
	if t.waiters.Add(-1) == 0 {
		t.cancel()
	}
	return fault.ErrTimeout
}

// leave is for a waiter whose context has ended, which is no fault of the server's.
func (t *trip) leave(deadline clock.Time) {
	if t.waiters.Add(-1) > 0 {
		return
	}
	if t.purpose == writing {
		t.cancel()
		return
	}
	// A read runs on, or a frozen server would never be found out by callers
	// whose contexts are shorter than the timeout.
	if deadline == clock.Never {
		deadline = clock.Now().Add(patience)
	}
	timer := time.AfterFunc(deadline.Left(), func() {
		t.judge(fault.ErrTimeout)
		t.cancel()
	})
	context.AfterFunc(t.ctx, func() { timer.Stop() })
}

// join adds a waiter, unless the last one has left.
func (t *trip) join() bool {
	for n := t.waiters.Load(); n > 0; n = t.waiters.Load() {
		if t.waiters.CompareAndSwap(n, n+1) {
			return true
		}
	}
	return false
}

// judge tells the breaker how the trip went, once however many waited for it.
func (t *trip) judge(err error) {
	switch {
	case t.server == nil || t.judged.Swap(true):
	case err == nil:
		t.server.succeeded(t.era)
	case t.purpose == reading || unreachable(err):
		// A server that only refuses writes, being full or read-only, still serves hits.
		t.server.failed(t.era, t.key, err)
	}
}

func unreachable(err error) bool {
	_, isNet := errors.AsType[net.Error](err)
	return isNet || errors.Is(err, fault.ErrTimeout) || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF)
}
