package guard

import (
	"context"
	"errors"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/cached/cached/internal/fault"
)

const (
	// lanes is the number of trips on the wire at which new operations start to gather.
	lanes = 2
	// maxGather bounds the wait for a lane, so that on a slow link merging adds
	// this much to an operation, and not a round trip.
	maxGather = time.Millisecond
)

// queue merges the operations of one kind that arrive while others are on the wire to a
// server. None joins a trip that has been sent, so no read sees a reply older than itself.
type queue[In, Out any] struct {
	server *server
	kind   *kind[In, Out]
	idle   sync.Pool // of *waiter

	mu       sync.Mutex
	waiting  []*waiter[In, Out]
	busy     int  // lanes that have a trip or are yielding; maxGather can make it more than lanes
	yielding int  // lanes that are about to take those who wait
	crowded  bool // the last trip had several waiters, or went beside another
	timer    *time.Timer
	timing   bool
}

func (q *queue[In, Out]) init(s *server, k *kind[In, Out]) {
	q.server, q.kind = s, k
}

// errBrokenUp tells the members of a merged read to read again, apart.
var errBrokenUp = errors.New("merged read was broken up")

// do runs an operation, and fills out.
func (q *queue[In, Out]) do(ctx context.Context, in []In, out []Out, l limit) {
	k := q.kind
	err := q.try(ctx, in, out, l, false)
	if errors.Is(err, errBrokenUp) {
		err = q.try(ctx, in, out, l, true)
		if errors.Is(err, fault.ErrTimeout) { // It is slow on a server that has just answered quickly.
			for _, one := range in {
				q.server.guard.sizes.note(k.key(one), maxPartBytes)
			}
		}
	}
	if err != nil {
		k.fail(out, err)
	}
}

// try fills out, or returns one error for all its keys.
func (q *queue[In, Out]) try(ctx context.Context, in []In, out []Out, l limit, apart bool) error {
	w := q.newWaiter(ctx, in, l)
	w.apart = apart || w.bytes >= bulky
	if q.enlist(w) == onSpare {
		defer q.leaveSpare(w)
		copy(out, q.kind.onSpare(ctx, q.server, w.in, l))
		return nil
	}
	b, ended := q.wait(w)
	switch {
	case b != nil && b.finished.Load() && w.first >= 0:
		err := b.answer(w, out)
		if ended {
			q.recycle(w)
		} else {
			b.leave()
		}
		return err
	case ctx.Err() != nil:
		if b != nil {
			b.leave()
		}
		return ctx.Err()
	case q.server.guard.life.Err() != nil:
		return fault.ErrClosed
	case l.deadline.Left() == 0:
		if b != nil {
			b.expire(l)
		}
		return fault.ErrTimeout
	}
	return errBrokenUp
}

// route is how an operation gets to its server.
type route uint8

const (
	inBatch route = iota
	onSpare       // its caller has a lane and the server's spare, and must call leaveSpare
)

// enlist adds w to those who wait, unless it is alone and the spare is free.
func (q *queue[In, Out]) enlist(w *waiter[In, Out]) route {
	q.mu.Lock()
	defer q.mu.Unlock()
	closed := q.server.guard.life.Err() != nil
	alone := q.busy == 0 && !q.crowded
	if alone && !closed && q.kind.usesSpare && q.server.spare.Take() {
		q.busy++
		return onSpare
	}
	q.waiting = append(q.waiting, w)
	if alone || len(q.waiting) >= maxBatch || closed {
		q.dispatchLocked()
		return inBatch
	}
	if q.busy < lanes && q.yielding == 0 {
		q.busy++
		q.yielding++
		q.server.guard.workers.Go(func() { q.drive(q.next()) })
	}
	q.startTimerLocked()
	return inBatch
}

func (q *queue[In, Out]) startTimerLocked() {
	switch {
	case q.timing:
	case q.timer == nil:
		q.timer = time.AfterFunc(maxGather, q.flush)
	default:
		q.timer.Reset(maxGather)
	}
	q.timing = true
}

func (q *queue[In, Out]) leaveSpare(w *waiter[In, Out]) {
	q.recycle(w)
	if q.keepLane() {
		q.server.guard.workers.Go(func() { q.drive(q.next()) })
	}
}

// flush sends all who wait.
func (q *queue[In, Out]) flush() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.dispatchLocked()
}

// dispatchLocked sends all who wait, in new lanes.
func (q *queue[In, Out]) dispatchLocked() {
	for len(q.waiting) > 0 {
		b := q.takeLocked()
		q.server.guard.workers.Go(func() { q.drive(b) })
	}
	if q.timing {
		q.timing = false
		q.timer.Stop()
	}
}

// drive makes trips in one lane, starting with b, which may be nil.
func (q *queue[In, Out]) drive(b *batch[In, Out]) {
	for b != nil {
		b.run()
		if !q.keepLane() {
			return
		}
		b = q.next()
	}
}

// keepLane follows a trip. It frees the lane, unless others wait or are likely to.
func (q *queue[In, Out]) keepLane() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.yielding > 0 || (len(q.waiting) == 0 && !q.crowded) {
		q.busy--
		return false
	}
	q.yielding++
	return true
}

// next frees a yielding lane, and returns the batch that takes it, if any.
func (q *queue[In, Out]) next() *batch[In, Out] {
	// Let the callers that are ready run first, or the first of them would spend a whole trip on one key.
	runtime.Gosched()
	q.mu.Lock()
	defer q.mu.Unlock()
	q.yielding--
	q.busy--
	if q.busy >= lanes {
		return nil // Trips that did not wait for a lane have taken it.
	}
	b := q.takeLocked()
	q.dispatchLocked()
	return b
}

// takeLocked puts the oldest waiter that may go in a lane, with those that may go with it.
func (q *queue[In, Out]) takeLocked() *batch[In, Out] {
	if len(q.waiting) == 0 {
		return nil
	}
	var b *batch[In, Out]
	q.waiting = slices.DeleteFunc(q.waiting, func(w *waiter[In, Out]) bool {
		if b == nil {
			b = &batch[In, Out]{queue: q, members: make([]*waiter[In, Out], 0, min(len(q.waiting), maxBatch))}
		} else if !b.fits(w) {
			return false
		}
		b.addLocked(w)
		return true
	})
	if b != nil {
		q.crowded = len(b.members) > 1 || q.busy > 0
		q.busy++
		b.sealLocked()
	}
	return b
}
