package load

import (
	"container/list"
	"context"
	"slices"
	"sync"

	"github.com/cached/cached/internal/event"
	"github.com/cached/cached/internal/fault"
)

// room bounds the producers that run at once. A nil room has no bound.
type room struct {
	mu    sync.Mutex
	free  int
	queue list.List // of *seat, oldest first
}

// seat is a job's dealings with the room, whose lock guards it.
type seat struct {
	taken  bool
	exempt bool          // a producer that has a seat waits for this job, so it must not wait in turn
	place  *list.Element // in the queue
	turn   chan struct{} // closed when it leaves the queue to run
}

func newRoom(size int) *room {
	if size == 0 {
		return nil
	}
	return &room{free: size}
}

func (r *room) full() bool {
	if r == nil {
		return false
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.free == 0
}

// enter reports whether s may run now. If not, and it is to wait, it joins the queue.
func (r *room) enter(s *seat, wait bool) bool {
	if r == nil {
		return true
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case s.exempt, s.taken:
	case r.free > 0:
		r.free, s.taken = r.free-1, true
	case wait:
		s.turn, s.place = make(chan struct{}), r.queue.PushBack(s)
		fallthrough
	default:
		return false
	}
	return true
}

// leave takes s out of the queue, or passes its seat on.
func (r *room) leave(s *seat) {
	if r == nil {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.dequeueLocked(s); !s.taken {
		return
	}
	if s.taken = false; r.queue.Len() == 0 {
		r.free++
		return
	}
	next := r.queue.Front().Value.(*seat) //nolint:forcetypeassert // Nothing else is queued.
	next.taken = true
	r.dequeueLocked(next)
}

func (r *room) exempt(s *seat) {
	if r != nil {
		r.mu.Lock()
		defer r.mu.Unlock()
		s.exempt = true
		r.dequeueLocked(s)
	}
}

func (r *room) dequeueLocked(s *seat) {
	if s.place != nil {
		r.queue.Remove(s.place)
		s.place = nil
		close(s.turn)
	}
}

// enter waits for the job's turn to run a producer, and returns the runs that are still wanted then.
func (j *job[V]) enter(runs []*run[V]) []*run[V] {
	if j.admitted(runs) {
		return runs
	}
	if j.refresh {
		j.engine.Events.Emit(j.values, event.SkippedLoad, j.engine.Events.Start(), nil)
		j.settle(runs)
	} else if j.awaitTurn(runs) {
		return j.recheck(runs)
	}
	return nil
}

// admitted reports whether the job has room for runs, or needs none. If not, it has joined the queue, unless it is a refresh.
func (j *job[V]) admitted(runs []*run[V]) bool {
	room := j.engine.room
	return room == nil || !slices.ContainsFunc(runs, func(r *run[V]) bool { return !j.fleet.waits(r) }) || room.enter(&j.seat, !j.refresh)
}

// awaitTurn waits in the queue, and reports false if the job ends there.
func (j *job[V]) awaitTurn(runs []*run[V]) bool {
	e := j.engine
	start := e.Events.Start()
	j.queued.Store(true)
	for _, r := range runs {
		r.flight.shard.Lock()
		r.flight.dispose() // Its callers may have left already.
		r.flight.shard.Unlock()
	}
	select {
	case <-j.seat.turn:
	case <-j.Done():
		j.end(context.Cause(j))
	case <-e.life.Done():
		j.end(fault.ErrClosed)
	}
	j.reread = !j.alone // The keys may have been written meanwhile.
	if j.queued.Store(false); j.wanted() {
		return true
	}
	e.room.leave(&j.seat)
	e.Events.Emit(j.values, event.SkippedLoad, start, nil)
	return false
}

// wanted reports whether the job has a run left to load.
func (j *job[V]) wanted() bool {
	runs := j.open.Load()
	if !j.launched.Load() {
		runs--
	}
	return runs > 0 && !j.finished.Load()
}

// waiting reports whether the job has yet to get all its runs, or room.
func (j *job[V]) waiting() bool { return !j.launched.Load() || j.queued.Load() }
