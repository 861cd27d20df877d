package guard

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/cached/cached/internal/clock"
)

// waiter is one caller's operation in a queue.
type waiter[In, Out any] struct {
	ctx context.Context
	limit
	in    []In
	bytes int
	apart bool // it shares a trip only with reads of the same keys

	// These two are set under the queue's lock.
	batch *batch[In, Out]
	left  bool // its caller did not wait for a batch

	first int // where its inputs start among those of the batch's members; -1 if they were not sent
	ended atomic.Bool
	bell  chan struct{}
}

func (q *queue[In, Out]) newWaiter(ctx context.Context, in []In, l limit) *waiter[In, Out] {
	w, ok := q.idle.Get().(*waiter[In, Out])
	if !ok {
		w = &waiter[In, Out]{bell: make(chan struct{}, 1)}
	}
	w.ctx = ctx
	w.limit = l
	w.in = append(w.in, in...)
	w.bytes = q.kind.bytes(in)
	return w
}

// recycle is for a waiter whose batch has finished, and can only ring it.
func (q *queue[In, Out]) recycle(w *waiter[In, Out]) {
	clear(w.in)
	w.ctx = nil
	w.in = w.in[:0]
	w.batch = nil
	w.ended.Store(false)
	q.idle.Put(w)
}

// gone reports whether the caller has left, or is about to.
func (w *waiter[In, Out]) gone(now clock.Time) bool { return w.deadline <= now || w.ctx.Err() != nil }

// ring wakes the caller. Unless its batch has ended, it minds its own deadline from then on.
// Most batches end before any deadline, which spares their members a timer each.
func (w *waiter[In, Out]) ring() {
	select {
	case w.bell <- struct{}{}:
	default:
	}
}

// wait returns when w's batch has ended or its caller has to leave. The batch is nil if it has none yet.
func (q *queue[In, Out]) wait(w *waiter[In, Out]) (b *batch[In, Out], ended bool) {
	if w.timeout > 0 && (w.timeout <= maxGather || w.apart) {
		w.ring() // Its time may be up before it has a batch.
	}
	var expired <-chan time.Time
	for {
		select {
		case <-w.bell:
			if w.ended.Load() {
				return w.batch, true
			}
			if expired == nil && w.deadline != clock.Never {
				expired = time.After(w.deadline.Left())
			}
			continue
		case <-expired:
		case <-w.ctx.Done():
		}
		q.mu.Lock()
		defer q.mu.Unlock()
		w.left = w.batch == nil
		return w.batch, false
	}
}
