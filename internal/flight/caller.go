package flight

import (
	"container/list"
	"context"
	"slices"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/stamp"
)

// caller is one call of Load. The group's lock guards it until done is closed.
type caller[T, P any] struct {
	ctx      context.Context
	req      Request[T, P]
	waiters  []waiter[T, P]
	outcomes []Outcome[T]
	pending  int
	done     chan struct{}
}

// waiter is a caller's wait for one key.
type waiter[T, P any] struct {
	caller *caller[T, P]
	index  int
	flight *flight[T, P]
	joined stamp.Stamp
	place  *list.Element // in the flight's queue, unless its own job runs
	served bool
}

func newCaller[T, P any](ctx context.Context, keys int, req Request[T, P]) *caller[T, P] {
	c := &caller[T, P]{
		ctx:      ctx,
		req:      req,
		waiters:  make([]waiter[T, P], keys),
		outcomes: make([]Outcome[T], keys),
		pending:  keys,
		done:     make(chan struct{}),
	}
	for i := range c.waiters {
		c.waiters[i].caller, c.waiters[i].index = c, i
	}
	return c
}

// waiting is false for the nil waiter of a refresh.
func (w *waiter[T, P]) waiting() bool { return w != nil && !w.served }

// serve gives w its outcome, unless it has one, and frees its place.
func (w *waiter[T, P]) serve(outcome Outcome[T]) {
	if !w.waiting() {
		return
	}
	w.served = true
	w.dequeue()
	w.caller.outcomes[w.index] = outcome
	if w.caller.pending--; w.caller.pending == 0 {
		close(w.caller.done)
	}
}

func (w *waiter[T, P]) dequeue() {
	if w.place != nil {
		w.flight.queue.Remove(w.place)
		w.place = nil
	}
}

// queued yields the flight's queue, oldest first. The waiter in hand may leave it.
func (f *flight[T, P]) queued(yield func(*waiter[T, P]) bool) {
	for place := f.queue.Front(); place != nil; {
		w := place.Value.(*waiter[T, P]) //nolint:forcetypeassert // Nothing else is queued.
		if place = place.Next(); !yield(w) {
			return
		}
	}
}

// await returns once each of c's waiters is served.
func (g *Group[T, P]) await(c *caller[T, P]) error {
	var expired <-chan time.Time
	if c.req.Deadline != clock.Never {
		timer := time.NewTimer(c.req.Deadline.Left())
		defer timer.Stop()
		expired = timer.C
	}
	select {
	case <-c.done:
		return nil
	case <-expired:
		g.timeOut(c)
		return nil
	case <-c.ctx.Done():
		return g.leave(c, c.ctx.Err())
	case <-g.life.Done():
		return g.leave(c, fault.ErrClosed)
	}
}

// leave ends c's waits with err, which it returns unless they had all ended.
func (g *Group[T, P]) leave(c *caller[T, P], err error) error {
	g.mu.Lock()
	defer g.unlock()
	if c.pending == 0 {
		return nil
	}
	for i := range c.waiters {
		if w := &c.waiters[i]; w.waiting() {
			w.serve(Outcome[T]{Err: err})
			g.disposeLocked(w.flight)
		}
	}
	return err
}

func (g *Group[T, P]) timeOut(c *caller[T, P]) {
	g.mu.Lock()
	defer g.unlock()
	for i := range c.waiters {
		w := &c.waiters[i]
		if !w.waiting() {
			continue
		}
		if t := w.flight.winner; t != nil && (w.place != nil || t.waiter == w || !g.hold.OwnResult) {
			w.serve(t.outcomeFor(w)) // Only the write-back is late.
			continue
		}
		// Free the key now, so that the caller's next call does not meet the load that it gave up on.
		g.expireLocked(w.flight)
		w.serve(Outcome[T]{Err: fault.ErrTimeout})
		g.disposeLocked(w.flight)
	}
}

// disposeLocked ends the jobs of f that would store nothing, once nobody waits for them.
func (g *Group[T, P]) disposeLocked(f *flight[T, P]) {
	if f.queue.Len() > 0 || slices.ContainsFunc(f.running, func(t *Ticket[T, P]) bool { return t.waiter.waiting() }) {
		return
	}
	for _, t := range slices.Clone(f.running) {
		if t.job != nil && t.job.disposable && t != f.winner {
			g.retireLocked(t)
		}
	}
}
