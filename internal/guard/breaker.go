package guard

import (
	"cmp"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/fault"
)

const (
	maxFailures = 5
	probeEvery  = 250 * time.Millisecond
)

// server is what the guard knows of one server.
type server struct {
	guard *Guard
	name  string // "" if the backend does not say where keys are
	breaker
	merger
}

// breaker takes a server to be down after maxFailures in a row, until it answers again.
type breaker struct {
	down        atomic.Bool
	failures    atomic.Int32
	lastFailure atomic.Int64 // a clock.Time
	unavailable error

	stateMu  sync.Mutex // orders changes of down, and the hooks that tell of them
	probing  bool
	probeKey atomic.Pointer[string]
}

func (g *Guard) serverOf(key string) *server {
	name := ""
	if g.locator != nil {
		name = g.locator.Locate(key)
	}
	known, ok := g.servers.Load(name)
	if !ok {
		s := &server{guard: g, name: name}
		s.lastFailure.Store(int64(clock.LongAgo))
		s.unavailable = fmt.Errorf("%w: %s keeps failing", fault.ErrUnavailable, cmp.Or(name, "the server"))
		known, _ = g.servers.LoadOrStore(name, s)
	}
	return known.(*server) //nolint:forcetypeassert // Nothing else is stored.
}

// admit returns an error if the operation is to skip this server.
func (s *server) admit(key string, op Op) error {
	if op.Insist || !s.down.Load() {
		return nil
	}
	s.probeKey.Store(new(key))
	return s.unavailable
}

func (s *server) succeeded() {
	if s.failures.Load() != 0 {
		s.failures.Store(0)
	}
	if !s.down.Load() {
		return
	}
	s.stateMu.Lock()
	defer s.stateMu.Unlock()
	if s.down.Swap(false) {
		s.guard.hooks.Up(s.name)
	}
}

func (s *server) failed(key string, cause error) {
	s.lastFailure.Store(int64(clock.Now()))
	if s.down.Load() || s.failures.Add(1) < maxFailures {
		return
	}
	s.stateMu.Lock()
	defer s.stateMu.Unlock()
	s.probeKey.Store(new(key))
	if !s.down.Swap(true) {
		s.guard.hooks.Down(s.name, cause)
	}
	if !s.probing {
		s.probing = true
		s.guard.crew.Go(s.probe)
	}
}

// probe reads a key now and then until the server is back. It runs in the
// background so that no caller waits on a server that is known to be down.
func (s *server) probe() {
	g := s.guard
	for clock.Sleep(g.life, probeEvery) && s.stillDown() {
		s.read(g.life, []string{*s.probeKey.Load()}, cmp.Or(g.hooks.Timeout(), patience))
	}
}

func (s *server) stillDown() bool {
	s.stateMu.Lock()
	defer s.stateMu.Unlock()
	s.probing = s.down.Load()
	return s.probing
}
