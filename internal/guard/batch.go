package guard

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/fault"
)

// The bounds of a merged trip.
const (
	maxBatch      = 128
	maxBatchBytes = 256 << 10
)

var keySets = sync.Pool{New: func() any { return map[string]int{} }}

// batch is one trip for the operations of several waiters.
type batch[In, Out any] struct {
	*trip
	queue   *queue[In, Out]
	members []*waiter[In, Out]
	inputs  int
	bytes   int
	longest time.Duration // of the members' timeouts
	unwatch func() bool
	alarm   *time.Timer // rings the members at the first of their deadlines

	out    []Out
	places []int  // for each input, its output; nil if they are in step
	shared []bool // for each output, whether several inputs have it
}

func (b *batch[In, Out]) fits(w *waiter[In, Out]) bool {
	k, first := b.queue.kind, b.members[0]
	if w.apart || first.apart {
		return k.clone != nil && slices.EqualFunc(w.in, first.in, func(x, y In) bool { return k.key(x) == k.key(y) })
	}
	return b.inputs < maxBatch && b.bytes+w.bytes <= maxBatchBytes
}

func (b *batch[In, Out]) addLocked(w *waiter[In, Out]) {
	w.batch = b
	b.members = append(b.members, w)
	b.inputs += len(w.in)
	b.bytes += w.bytes
}

// sealLocked gives the batch its trip, which lasts as long as the most patient member waits.
func (b *batch[In, Out]) sealLocked() {
	q, first := b.queue, b.members[0]
	l := first.limit
	soonest := clock.Never
	present := int32(0)
	for _, w := range b.members {
		soonest = min(soonest, w.deadline)
		b.longest = max(b.longest, w.timeout)
		if w.deadline > l.deadline {
			l = w.limit
		}
		if !w.left {
			present++
		}
	}
	b.trip = q.server.guard.newTrip(first.ctx, q.kind.attempt(q.server, first.in), l)
	b.waiters.Add(present)
	b.alarm = time.AfterFunc(soonest.Left(), b.ringAll)
	b.unwatch = context.AfterFunc(b.ctx, b.wake)
	b.leave() // The waiter that a trip starts with is none of them.
}

func (b *batch[In, Out]) run() {
	defer b.cancel()
	in := b.gather()
	if len(in) > 0 {
		merged := len(in) > 1 && len(b.members) > 1 && !b.members[0].apart
		if merged && b.purpose == reading && b.longest > 0 {
			defer time.AfterFunc(b.longest/4, b.breakUpIfSlow).Stop()
		}
		b.make(func(ctx context.Context) (err error) {
			b.out, err = b.queue.kind.send(ctx, b.guard.backend, in)
			return err
		})
	}
	if b.unwatch() {
		b.wake()
	}
}

// gather returns what to send: equal reads once, and no write whose caller has left.
func (b *batch[In, Out]) gather() []In {
	k, in := b.queue.kind, make([]In, 0, b.inputs)
	if k.clone == nil || b.inputs == 1 {
		now := clock.Now()
		for _, w := range b.members {
			w.first = -1
			if k.purpose == reading || !w.gone(now) {
				w.first = len(in)
				in = append(in, w.in...)
			}
		}
		return in
	}
	seen := keySets.Get().(map[string]int) //nolint:forcetypeassert // Nothing else is stored.
	defer keySets.Put(seen)
	defer clear(seen)
	b.places = make([]int, 0, b.inputs)
	b.shared = make([]bool, b.inputs)
	for _, w := range b.members {
		w.first = len(b.places)
		for _, one := range w.in {
			place, repeated := seen[k.key(one)]
			if !repeated {
				place = len(in)
				in = append(in, one)
				seen[k.key(one)] = place
			}
			b.places = append(b.places, place)
			b.shared[place] = repeated
		}
	}
	return in
}

// answer fills out with w's share of a finished trip, or returns the trip's error.
func (b *batch[In, Out]) answer(w *waiter[In, Out], out []Out) error {
	if b.out == nil || errors.Is(b.err, fault.ErrTimeout) {
		return b.err
	}
	if b.places == nil {
		copy(out, b.out[w.first:])
		return nil
	}
	for i, place := range b.places[w.first:][:len(out)] {
		out[i] = b.out[place]
		if b.shared[place] {
			out[i] = b.queue.kind.clone(out[i])
		}
	}
	return nil
}

func (b *batch[In, Out]) wake() {
	b.alarm.Stop()
	for _, w := range b.members {
		w.ended.Store(true)
		w.ring()
	}
}

func (b *batch[In, Out]) ringAll() {
	for _, w := range b.members {
		w.ring()
	}
}

// breakUpIfSlow calls off a read that a much later one overtakes. It may hold a value
// that nobody knew to be bulky, so each member uses the rest of its time to read apart.
// A server that is slow for everyone gets no more to do than the check.
func (b *batch[In, Out]) breakUpIfSlow() {
	s, stalled := b.server, b.began.Add(b.longest/4-1)
	for range 2 { // The first may be a check that was under way.
		if b.ctx.Err() != nil || b.guard.pulse.lagSince(b.began) > 0 {
			return
		}
		select {
		case <-s.check(b.key):
		case <-b.ctx.Done():
			return
		}
		if s.answeredAfter(stalled) {
			b.cancel()
			return
		}
	}
}
