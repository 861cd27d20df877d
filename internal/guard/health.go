package guard

import (
	"context"
	"errors"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/ownbackend"
)

const (
	// witnessEvery is how often a server that is in use has its witness written.
	witnessEvery = 10 * time.Second
	// witnessFor is how long a witness lasts, and so the longest outage after which an empty server is noticed.
	witnessFor = 15 * time.Minute
	// witnessTries is enough keys to find, all but surely, one on a server that holds a three-hundredth of them.
	witnessTries = 4096
)

// Health is what is known of a server. A time is LongAgo for what has never happened.
type Health struct {
	Failing   bool       // it is skipped, or it refuses writes
	FailedAt  clock.Time // when it last failed to answer
	BackAt    clock.Time // when its breaker last closed
	EmptiedAt clock.Time // when it was last found to have lost its data
	// Restarted says that it had then failed since it was last known to have that data. If not, it was cleared or flushed.
	Restarted bool
}

// RestartedSince reports whether the server has been found, since t, to have come back empty from an outage.
func (h *Health) RestartedSince(t clock.Time) bool { return h.Restarted && h.EmptiedAt >= t }

// witness is a key of the guard's own on one server. Writing it shows whether the server takes
// writes, and finding it gone shows that the server has lost its data. See [Hooks.Witness].
type witness struct {
	due      atomic.Int64 // the clock.Time from which it is to be written again
	refusing atomic.Bool

	mu        sync.Mutex
	key       string
	tending   bool
	written   clock.Time // LongAgo unless the server should have it
	intactAt  clock.Time // when the last read or write began that showed the server to have it
	emptiedAt clock.Time
	restarted bool
	clears    int // calls of Cleared
}

// Health returns what is known of key's server.
func (g *Guard) Health(key string) Health { return g.serverOf(key).health() }

func (s *server) health() Health {
	s.witness.mu.Lock()
	defer s.witness.mu.Unlock()
	return Health{
		Failing:   s.generation().down() || s.witness.refusing.Load(),
		FailedAt:  clock.Time(s.lastFailure.Load()),
		BackAt:    clock.Time(s.lastRecovery.Load()),
		EmptiedAt: s.witness.emptiedAt,
		Restarted: s.witness.restarted,
	}
}

// Examine is Health, after asking the server whether it still has its data.
func (g *Guard) Examine(ctx context.Context, key string, op Op) Health {
	s := g.serverOf(key)
	_ = s.readWitness(ctx, op) // If it cannot be read, the server is believed.
	return s.health()
}

// Cleared says that the cache's keys have been removed on purpose, and the witnesses with them.
func (g *Guard) Cleared() {
	for _, known := range g.servers.Range {
		s := known.(*server) //nolint:forcetypeassert // Nothing else is stored.
		s.witness.mu.Lock()
		s.witness.written = clock.LongAgo
		s.witness.clears++
		s.witness.mu.Unlock()
		s.witness.due.Store(int64(clock.LongAgo))
	}
}

// noteFailure has the witness read soon after a failure, so that a later Clear is not taken for its effect.
func (s *server) noteFailure() {
	s.lastFailure.Store(int64(clock.Now()))
	if s.guard.hooks.Witness != "" {
		s.tend(probeEvery)
	}
}

func (s *server) failedSince(t clock.Time) bool { return clock.Time(s.lastFailure.Load()) >= t }

func (s *server) readWitness(ctx context.Context, op Op) error {
	w := &s.witness
	w.mu.Lock()
	key, written := w.key, w.written
	w.mu.Unlock()
	began := clock.Now()
	if written.Add(witnessFor-witnessEvery) < began {
		return nil
	}
	op.Primary = true
	result := s.guard.Get(ctx, key, op)
	w.mu.Lock()
	defer w.mu.Unlock()
	switch {
	case result.Err != nil, w.written != written:
	case result.Found:
		w.intactAt = began
	default:
		w.emptiedAt = clock.Now()
		w.restarted = s.failedSince(w.intactAt)
		w.written = clock.LongAgo
		w.due.Store(int64(clock.LongAgo))
	}
	return result.Err
}

func (s *server) writeWitness() error {
	g, w := s.guard, &s.witness
	op := Op{Timeout: g.allowance()}
	if err := s.readWitness(g.life, op); err != nil {
		return err
	}
	key := s.find(g.hooks.Witness, "", witnessTries)
	if key == "" {
		return nil
	}
	began := clock.Now()
	w.mu.Lock()
	clears := w.clears
	w.mu.Unlock()
	item := backend.Item{Key: key, Value: []byte("1"), TTL: witnessFor}
	if err := g.write(g.life, ownbackend.Write{Item: item}, op).Err; err != nil {
		return err
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.clears == clears { // Otherwise a Clear may have removed it again.
		w.key = key
		w.written = clock.Now()
		w.intactAt = began
	}
	return nil
}

// wrote hears how writes went. Only a value tells anything, since a full server still
// removes keys. A swap's success does not either: it may have had nothing to change.
func (s *server) wrote(writes []ownbackend.Write, outcomes []Swapped) {
	for i, write := range writes {
		switch err := outcomes[i].Err; {
		case write.Value == nil, errors.Is(err, backend.ErrTooLarge), errors.Is(err, fault.ErrClosed):
		case err == nil && write.Verb == ownbackend.Swap:
		case err == nil:
			s.witness.refusing.Store(false)
		case !strings.HasPrefix(write.Key, s.guard.hooks.Witness):
			s.witness.refusing.Store(true)
			s.tend(probeEvery)
			return
		}
	}
}

// tend writes the witness after a pause, in the background, and again while the server fails or refuses writes.
func (s *server) tend(pause time.Duration) {
	w := &s.witness
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.tending {
		return
	}
	w.tending = true
	s.guard.workers.Go(func() {
		for again := true; again && clock.Sleep(s.guard.life, pause); pause = probeEvery {
			began := clock.Now()
			w.due.Store(int64(began.Add(witnessEvery)))
			if s.writeWitness() == nil {
				w.refusing.Store(false)
			}
			w.mu.Lock()
			again = w.refusing.Load() || s.failedSince(began)
			w.tending = again
			w.mu.Unlock()
		}
	})
}

// find returns a key on this server that is prefix and a number, but not except. It returns "" if it finds none.
func (s *server) find(prefix, except string, tries int) string {
	for n := range tries {
		if key := prefix + strconv.Itoa(n); key != except && s.guard.locate(key) == s.name {
			return key
		}
	}
	return ""
}
