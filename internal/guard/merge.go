package guard

import (
	"context"
	"runtime"
	"sync"
	"time"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/clock"
)

const (
	// lanes is the number of reads on the wire at which new ones start to gather.
	lanes = 2
	// maxBatch bounds a merged read.
	maxBatch = 128
	// maxGather bounds the wait for a lane, so that on a slow link merging adds
	// this much to a read, and not a round trip.
	maxGather = time.Millisecond
	// soloFor is how long reads go singly after a failure on servers that cannot be told apart.
	soloFor = 10 * time.Second
)

// merger gathers the reads that arrive while others are on the wire into one.
type merger struct {
	mergeMu   sync.Mutex
	busyLanes int
	lastSize  int
	yielding  int    // lanes that are about to take the gathering batch
	gathering *batch // never one that has been sent, so no read sees a reply older than itself
}

// batch is one read of many keys.
type batch struct {
	*trip
	keys     []string
	deadline clock.Time // the latest of its readers'
	timer    *time.Timer
	results  []backend.Result

	// alarm ends with the trip, or at its first reader's deadline. Until then it
	// spares the readers with later deadlines a timer each.
	alarm   context.Context
	alarmAt clock.Time
}

// mayMerge is false while one sick server behind a user's client could hold up the others' keys.
func (s *server) mayMerge() bool {
	return s.name != "" || clock.Time(s.lastFailure.Load()).Add(soloFor) < clock.Now()
}

func (s *server) mergedGet(ctx context.Context, key string, timeout time.Duration) backend.Result {
	deadline := clock.Now().Deadline(timeout)
	b, i := s.enlist(ctx, key, deadline)
	if b == nil {
		defer s.leaveLine()
		return s.readOnLine(ctx, key, deadline)
	}
	if deadline >= b.alarmAt {
		select {
		case <-b.alarm.Done():
		case <-ctx.Done():
		}
	}
	if err := b.wait(ctx, deadline); err != nil {
		return backend.Result{Err: err}
	}
	if b.results == nil {
		return backend.Result{Err: b.err}
	}
	return b.results[i]
}

// enlist returns the batch that will read key, and the key's place in it.
// For a lone caller it may return nil, with a lane and the server's line taken.
func (s *server) enlist(ctx context.Context, key string, deadline clock.Time) (*batch, int) {
	s.mergeMu.Lock()
	defer s.mergeMu.Unlock()
	if s.busyLanes == 0 && s.line.Take() {
		s.busyLanes++
		return nil, 0
	}
	b := s.gathering
	if b != nil && !b.join() {
		b.cancel() // All its readers have left.
		b = nil
	}
	if b == nil {
		b = &batch{trip: s.guard.newTrip(ctx, s, key, reading), keys: make([]string, 0, s.lastSize), deadline: deadline, alarmAt: deadline}
		b.alarm, _ = deadline.Context(b.ctx, nil) // The trip's end releases it.
		s.gathering = b
	}
	b.keys, b.deadline = append(b.keys, key), max(b.deadline, deadline)
	switch {
	case (s.busyLanes < lanes && s.yielding == 0) || len(b.keys) == maxBatch:
		s.dispatchLocked()
	case b.timer == nil:
		b.timer = time.AfterFunc(maxGather, func() {
			s.mergeMu.Lock()
			defer s.mergeMu.Unlock()
			if s.gathering == b {
				s.dispatchLocked()
			}
		})
	}
	return b, len(b.keys) - 1
}

func (s *server) leaveLine() {
	s.mergeMu.Lock()
	defer s.mergeMu.Unlock()
	if s.busyLanes--; s.gathering != nil {
		s.dispatchLocked()
	}
}

// dispatchLocked sends the gathering batch in a new lane.
func (s *server) dispatchLocked() {
	b := s.takeLocked()
	s.guard.crew.Go(func() {
		for ; b != nil; b = s.next(len(b.keys) > 1) {
			b.make(b.deadline, func(ctx context.Context) (err error) {
				b.results, err = s.guard.fetch(ctx, b.keys, false)
				return err
			})
		}
	})
}

// next frees a lane, and returns the batch that takes it, if any.
func (s *server) next(crowded bool) *batch {
	s.mergeMu.Lock()
	defer s.mergeMu.Unlock()
	if crowded {
		// Let the readers just served run first. Otherwise the first of them to
		// read again finds the lane free, and spends a whole trip on one key.
		s.yielding++
		s.mergeMu.Unlock()
		runtime.Gosched()
		s.mergeMu.Lock()
		s.yielding--
	}
	if s.busyLanes--; s.gathering == nil {
		return nil
	}
	return s.takeLocked()
}

func (s *server) takeLocked() *batch {
	b := s.gathering
	s.gathering, s.lastSize = nil, len(b.keys)
	s.busyLanes++
	if b.timer != nil {
		b.timer.Stop()
	}
	return b
}
