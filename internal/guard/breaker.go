package guard

import (
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cached/cached/internal/clock"
)

const (
	maxFailures = 5
	probeEvery  = 250 * time.Millisecond
	// probeTimeout is for a cache with no timeout. It lets a slow server back, and a lost probe end.
	probeTimeout = 4 * time.Second
	// settleFor is how long a server must stay up for its next failure to be a new outage.
	settleFor = 2 * time.Second
)

// breaker takes a server to be down after maxFailures in a row, until it answers again.
type breaker struct {
	generations  atomic.Uint32
	failures     atomic.Int32
	lastFailure  atomic.Int64 // a clock.Time
	lastRecovery atomic.Int64 // a clock.Time
	lastAnswered atomic.Int64 // the clock.Time at which the last successful attempt began
	unavailable  error
	probeKey     atomic.Pointer[string]

	checkMu  sync.Mutex
	checking chan struct{} // nil unless a check runs

	stateMu      sync.Mutex // orders changes of generation, and the hooks that tell of them
	since        clock.Time
	watched      bool
	flapping     bool // it failed again before it had settled, so its return is told only once it has
	reportedDown bool
}

// generation goes up each time that a breaker opens or closes. An attempt counts only
// in the generation in which it began, or stragglers would flip the breaker to and fro.
type generation uint32

func (g generation) down() bool { return g%2 == 1 }

func (b *breaker) generation() generation { return generation(b.generations.Load()) }

// answeredAfter reports whether the server has answered an attempt that began after t.
func (b *breaker) answeredAfter(t clock.Time) bool { return clock.Time(b.lastAnswered.Load()) > t }

// admit returns an error if the operation is to skip this server.
func (s *server) admit(key string, op Op) error {
	if op.Insist || !s.generation().down() {
		return nil
	}
	s.probeKey.Store(new(strings.Clone(key)))
	return s.unavailable
}

func (s *server) succeeded(a *attempt) {
	if a.generation.down() {
		s.recovered(a)
	}
	if !s.answeredAfter(a.began) {
		s.lastAnswered.Store(int64(a.began))
	}
	if s.failures.Load() != 0 {
		s.failures.Store(0)
	}
	if s.guard.hooks.Witness != "" && clock.Time(s.witness.due.Load()) <= clock.Now() {
		s.tend(0)
	}
}

func (s *server) recovered(a *attempt) {
	s.stateMu.Lock()
	defer s.stateMu.Unlock()
	s.failures.Store(0)
	if s.flipLocked(a.generation) && !s.flapping {
		s.reportLocked(nil)
	}
}

// count adds a failure, and returns how many there have been in a row, or 0 if it does not count.
func (s *server) count(a *attempt) int32 {
	s.noteFailure()
	if a.generation.down() || a.generation != s.generation() {
		return 0
	}
	return s.failures.Add(1)
}

// failed is count, and opens the breaker at maxFailures.
func (s *server) failed(a *attempt, cause error) int32 {
	n := s.count(a)
	if n < maxFailures {
		return n
	}
	s.stateMu.Lock()
	defer s.stateMu.Unlock()
	s.probeKey.Store(new(strings.Clone(a.key)))
	if s.flipLocked(a.generation) {
		s.reportLocked(cause)
		s.flapping = s.watched
		if !s.watched {
			s.watched = true
			s.guard.workers.Go(s.watch)
		}
	}
	return n
}

// flipLocked starts the generation after from, unless another attempt has done so.
func (s *server) flipLocked(from generation) bool {
	if !s.generations.CompareAndSwap(uint32(from), uint32(from+1)) {
		return false
	}
	s.since = clock.Now()
	if from.down() {
		s.lastRecovery.Store(int64(s.since))
		s.witness.due.Store(int64(s.since))
	}
	return true
}

// reportLocked tells the hooks of the server's state, unless that is what they last heard.
func (s *server) reportLocked(cause error) {
	switch down := s.generation().down(); {
	case down == s.reportedDown:
	case down:
		s.guard.hooks.Down(s.name, cause)
	default:
		s.guard.hooks.Up(s.name)
	}
	s.reportedDown = s.generation().down()
}

// watch reads a key now and then while the server is down, and ends once it has
// stayed up. It runs in the background so that no caller waits on such a server.
func (s *server) watch() {
	for n := 0; clock.Sleep(s.guard.life, probeEvery) && !s.settled(); n++ {
		if !s.generation().down() {
			continue
		}
		key := *s.probeKey.Load()
		if n%2 == 1 {
			key = s.neighbour(key) // A key that always fails must not keep the breaker open.
		}
		_ = s.probe(key, probeTimeout) // The breaker has heard of it.
	}
}

func (s *server) settled() bool {
	s.stateMu.Lock()
	defer s.stateMu.Unlock()
	if s.generation().down() || clock.Now() < s.since.Add(settleFor) {
		return false
	}
	s.watched = false
	s.reportLocked(nil)
	return true
}
