package guard

import (
	"cmp"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/line"
)

const (
	maxFailures = 5
	probeEvery  = 250 * time.Millisecond
	// probeTimeout is for a cache with no timeout. It lets a slow server back, and a lost probe end.
	probeTimeout = 4 * time.Second
	// settleFor is how long a server must stay up for its next failure to be a new outage.
	settleFor = 2 * time.Second
)

// server is what the guard knows of one server.
type server struct {
	guard *Guard
	name  string // "" if the backend does not say where keys are
	line  *line.Line
	breaker
	merger
}

// breaker takes a server to be down after maxFailures in a row, until it answers again.
type breaker struct {
	eras        atomic.Uint32
	failures    atomic.Int32
	lastFailure atomic.Int64 // a clock.Time
	unavailable error
	probeKey    atomic.Pointer[string]

	stateMu      sync.Mutex // orders changes of era, and the hooks that tell of them
	since        clock.Time
	watched      bool
	flapping     bool // it failed again before it had settled, so its return is told only once it has
	reportedDown bool
}

// era numbers the stretches for which a server is up or down. A trip counts only
// in the era in which it began, or stragglers would flip the breaker to and fro.
type era uint32

func (e era) down() bool { return e%2 == 1 }

func (b *breaker) era() era { return era(b.eras.Load()) }

func (g *Guard) serverOf(key string) *server {
	name := ""
	if g.locator != nil {
		name = g.locator.Locate(key)
	}
	known, ok := g.servers.Load(name)
	if !ok {
		s := &server{guard: g, name: name, line: line.Of(g.backend, key)}
		s.lastFailure.Store(int64(clock.LongAgo))
		s.unavailable = fmt.Errorf("%w: %s keeps failing", fault.ErrUnavailable, cmp.Or(name, "the server"))
		known, _ = g.servers.LoadOrStore(name, s)
	}
	return known.(*server) //nolint:forcetypeassert // Nothing else is stored.
}

// admit returns an error if the operation is to skip this server.
func (s *server) admit(key string, op Op) error {
	if op.Insist || !s.era().down() {
		return nil
	}
	s.probeKey.Store(new(key))
	return s.unavailable
}

// succeeded hears of a trip that began in an era.
func (s *server) succeeded(began era) {
	if s.failures.Load() != 0 {
		s.failures.Store(0)
	}
	if !began.down() {
		return
	}
	s.stateMu.Lock()
	defer s.stateMu.Unlock()
	if s.endLocked(began) && !s.flapping {
		s.reportLocked(nil)
	}
}

// failed hears of a trip that began in an era.
func (s *server) failed(began era, key string, cause error) {
	s.lastFailure.Store(int64(clock.Now()))
	if began.down() || began != s.era() || s.failures.Add(1) < maxFailures {
		return
	}
	s.stateMu.Lock()
	defer s.stateMu.Unlock()
	s.probeKey.Store(new(key))
	if !s.endLocked(began) {
		return
	}
	s.reportLocked(cause)
	if s.flapping = s.watched; !s.watched {
		s.watched = true
		s.guard.crew.Go(s.watch)
	}
}

// endLocked starts the next era, unless another trip has done so.
func (s *server) endLocked(e era) bool {
	if !s.eras.CompareAndSwap(uint32(e), uint32(e+1)) {
		return false
	}
	if e.down() {
		s.guard.outage.Add(1<<32 - 1)
	} else {
		s.guard.outage.Add(1)
	}
	s.since = clock.Now()
	return true
}

// reportLocked tells the hooks of the server's state, unless that is what they last heard.
func (s *server) reportLocked(cause error) {
	switch down := s.era().down(); {
	case down == s.reportedDown:
	case down:
		s.guard.hooks.Down(s.name, cause)
	default:
		s.guard.hooks.Up(s.name)
	}
	s.reportedDown = s.era().down()
}

// watch reads a key now and then while the server is down, and ends once it has
// stayed up. It runs in the background so that no caller waits on such a server.
func (s *server) watch() {
	g := s.guard
	for clock.Sleep(g.life, probeEvery) && !s.settled() {
		if s.era().down() {
			s.read(g.life, []string{*s.probeKey.Load()}, Op{Timeout: cmp.Or(g.hooks.Timeout(), probeTimeout)})
		}
	}
}

func (s *server) settled() bool {
	s.stateMu.Lock()
	defer s.stateMu.Unlock()
	if s.era().down() || clock.Now() < s.since.Add(settleFor) {
		return false
	}
	s.watched = false
	s.reportLocked(nil)
	return true
}
