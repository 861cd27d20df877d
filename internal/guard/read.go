package guard

import (
	"context"
	"slices"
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
	onWire    int
	gathering *batch // never one that has been sent, so no read sees a reply older than itself
}

// batch is one read of many keys.
type batch struct {
	*trip
	keys     []string
	deadline clock.Time // the latest of its readers'
	timer    *time.Timer
	results  []backend.Result
}

// mayMerge is false while one sick server behind a user's client could hold up the others' keys.
func (s *server) mayMerge() bool {
	return s.name != "" || clock.Time(s.lastFailure.Load()).Add(soloFor) < clock.Now()
}

func (s *server) mergedGet(ctx context.Context, key string, timeout time.Duration) backend.Result {
	deadline := clock.Now().Deadline(timeout)
	b, i := s.enlist(ctx, key, deadline)
	if err := b.wait(ctx, deadline); err != nil {
		return backend.Result{Err: err}
	}
	if b.results == nil {
		return backend.Result{Err: b.err}
	}
	return b.results[i]
}

// enlist returns the batch that will read key, and the key's place in it.
func (s *server) enlist(ctx context.Context, key string, deadline clock.Time) (*batch, int) {
	s.mergeMu.Lock()
	defer s.mergeMu.Unlock()
	b := s.gathering
	if b != nil && !b.join() {
		b.cancel() // All its readers have left.
		b = nil
	}
	if b == nil {
		b = &batch{trip: s.guard.newTrip(ctx, s, key, reading), deadline: deadline}
		s.gathering = b
	}
	b.keys, b.deadline = append(b.keys, key), max(b.deadline, deadline)
	switch {
	case s.onWire < lanes || len(b.keys) == maxBatch:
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

func (s *server) dispatchLocked() {
	b := s.takeLocked()
	s.guard.crew.Go(func() {
		for ; b != nil; b = s.next() {
			b.make(b.deadline, func(ctx context.Context) (err error) {
				b.results, err = s.guard.fetch(ctx, b.keys)
				return err
			})
		}
	})
}

// next frees a lane, and returns the batch that takes it, if any.
func (s *server) next() *batch {
	s.mergeMu.Lock()
	defer s.mergeMu.Unlock()
	if s.onWire--; s.gathering == nil {
		return nil
	}
	return s.takeLocked()
}

func (s *server) takeLocked() *batch {
	b := s.gathering
	s.gathering = nil
	s.onWire++
	if b.timer != nil {
		b.timer.Stop()
	}
	return b
}

// read reads keys in a trip of their own.
func (s *server) read(ctx context.Context, keys []string, timeout time.Duration) []backend.Result {
	t := s.guard.newTrip(ctx, s, keys[0], reading)
	results, err := run(ctx, t, clock.Now().Deadline(timeout), func(ctx context.Context) ([]backend.Result, error) {
		return s.guard.fetch(ctx, keys)
	})
	if results == nil {
		return failedReads(len(keys), err)
	}
	return results
}

// fetch returns a result for each key, and an error if they all failed.
func (g *Guard) fetch(ctx context.Context, keys []string) ([]backend.Result, error) {
	var results []backend.Result
	if len(keys) == 1 {
		value, found, err := g.backend.Get(ctx, keys[0])
		results = []backend.Result{{Value: value, Found: found, Err: err}}
	} else {
		results = g.getter.GetMany(ctx, keys)
	}
	for i := range keys {
		results[i].Err = typed(results[i].Err)
	}
	return results, sharedError(len(keys), func(i int) error { return results[i].Err })
}

func failedReads(n int, err error) []backend.Result {
	return slices.Repeat([]backend.Result{{Err: err}}, n)
}
