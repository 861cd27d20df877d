package guard

import (
	"cmp"
	"errors"
	"io"
	"strings"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/fault"
)

// attempt is one call to a server, as its breaker sees it.
type attempt struct {
	server     *server // nil if no breaker hears of it
	generation generation
	key        string
	purpose    purpose
	began      clock.Time
	allowance  time.Duration
	excused    bool // it is so large, or has so little time, that a healthy server may not finish it
	probe      bool // the guard makes it, to see how the server is
}

func (s *server) begin(key string, p purpose) attempt {
	a := attempt{
		server: s, generation: s.generation(), key: key, purpose: p,
		began: clock.Now(), allowance: s.guard.allowance(),
	}
	s.guard.pulse.cover(a.allowance)
	return a
}

// judge tells the breaker how the attempt went. Where that may not be the server's
// fault, a check decides. The channel, if any, closes when the breaker has its answer.
func (a *attempt) judge(err error) (decided <-chan struct{}) {
	s := a.server
	switch {
	case err == nil, s.guard.extras.Refused != nil && s.guard.extras.Refused(err):
		s.succeeded(a)
	case errors.Is(err, fault.ErrTimeout):
		a.timedOut(err)
	case unreachable(err), a.probe:
		s.failed(a, err)
	case a.purpose == writing:
		// A server that only refuses writes, being full or read-only, still serves hits.
	case s.count(a) >= maxFailures-1:
		// The errors may be about these keys alone, so the last failure has to be another key's.
		return s.check(a.key)
	}
	return nil
}

func (a *attempt) timedOut(err error) {
	s := a.server
	switch {
	case s.answeredAfter(a.began):
		// The trouble is with this key, this connection, or one of the servers behind a user's client.
		s.noteFailure()
	case a.excused, s.guard.pulse.lagSince(a.began) > a.allowance/beats:
		s.check(a.key)
	case s.failed(a, err) == maxFailures-1:
		s.check(a.key) // One key that hangs must not make it five.
	}
}

// netError is net.Error. Naming that would link package net into a program that has no server.
type netError interface {
	error
	Timeout() bool
	Temporary() bool
}

func unreachable(err error) bool {
	_, isNet := errors.AsType[netError](err)
	return isNet || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF)
}

// check reads a neighbour of key in the background, until the server answers or its
// breaker opens. One check runs at a time. The channel closes when it ends.
func (s *server) check(key string) <-chan struct{} {
	s.checkMu.Lock()
	defer s.checkMu.Unlock()
	if s.checking == nil {
		s.checking = make(chan struct{})
		s.guard.workers.Go(func() {
			key := s.neighbour(key)
			for range maxFailures {
				began := clock.Now()
				if s.generation().down() || s.probe(key, patience) == nil || s.answeredAfter(began) {
					break
				}
			}
			s.checkMu.Lock()
			defer s.checkMu.Unlock()
			close(s.checking)
			s.checking = nil
		})
	}
	return s.checking
}

// probe reads key within the cache's timeout, or within fallback if it has none.
// While this process runs late it waits longer, so that its verdict still counts.
func (s *server) probe(key string, fallback time.Duration) error {
	g := s.guard
	a := s.begin(key, reading)
	a.probe = true
	if g.hooks.Timeout() == 0 {
		a.allowance = fallback
	}
	a.allowance = max(a.allowance, min(2*beats*g.pulse.lagSince(a.began.Add(-settleFor)), probeTimeout))
	_, err := g.reads.alone(g.life, a, []string{key}, limitOf(a.allowance))
	if err != nil && g.extras.Refused != nil && g.extras.Refused(err) {
		return nil
	}
	return err
}

// neighbour returns another key of the same cache on this server, or key if it finds none.
func (s *server) neighbour(key string) string {
	const tries = 1000
	prefix := key
	if i := strings.IndexByte(key[min(1, len(key)):], ':'); i >= 0 { // A tag's record starts with a colon.
		prefix = key[:i+2]
	}
	return cmp.Or(s.find(prefix, key, tries), key)
}
