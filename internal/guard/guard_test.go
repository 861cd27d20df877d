package guard_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/cachetest"
	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/guard"
	"github.com/cached/cached/internal/parallel"
	"github.com/cached/cached/noop"
)

var (
	errKey = errors.New("bad key")
	op     = guard.Op{Timeout: time.Second}
)

// shards is a backend whose keys start with the name of their server, and are their own values.
type shards struct {
	noop.Backend
	life    context.Context
	mu      sync.Mutex
	latency map[string]time.Duration
	err     error
	trips   [][]string
	changes []string
}

func (s *shards) Locate(key string) string { return key[:1] }

func (s *shards) set(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
}

func (s *shards) sizes() (sizes []int) {
	s.set(func() {
		for _, trip := range s.trips {
			sizes = append(sizes, len(trip))
		}
	})
	return sizes
}

func (s *shards) trip(ctx context.Context, keys ...string) (err error) {
	var latency time.Duration
	s.set(func() { s.trips, latency, err = append(s.trips, keys), s.latency[keys[0][:1]], s.err })
	if slices.Contains(keys, "a-hang") {
		latency = time.Hour
	}
	select {
	case <-time.After(latency):
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (s *shards) Get(ctx context.Context, key string) ([]byte, bool, error) {
	r := s.GetMany(ctx, []string{key})[0]
	return r.Value, r.Found, r.Err
}

func (s *shards) GetMany(ctx context.Context, keys []string) (results []backend.Result) {
	err := s.trip(ctx, keys...)
	for _, key := range keys {
		r := backend.Result{Value: []byte(key), Found: true, Err: err}
		if strings.HasSuffix(key, "bad") {
			r.Err = errKey
		} else if strings.HasSuffix(key, "panic") {
			panic("boom")
		}
		results = append(results, r)
	}
	return results
}

func (s *shards) Delete(ctx context.Context, key string) error {
	if strings.HasSuffix(key, "cut") {
		return io.EOF
	}
	return s.trip(ctx, key)
}

// guarded runs a test in a bubble, where a trip to server "a" takes latency and one to "b" no time.
func guarded(t *testing.T, latency time.Duration, run func(*testing.T, *guard.Guard, *shards)) {
	guardedAs(t, latency, func(s *shards) backend.Backend { return s }, run)
}

func guardedAs(t *testing.T, latency time.Duration, as func(*shards) backend.Backend, run func(*testing.T, *guard.Guard, *shards)) {
	synctest.Test(t, func(t *testing.T) {
		life, end := context.WithCancel(t.Context())
		s, workers := &shards{life: life, latency: map[string]time.Duration{"a": latency}}, new(parallel.Group)
		g := guard.New(as(s), workers, guard.Hooks{
			Timeout: func() time.Duration { return op.Timeout },
			Down:    func(server string, _ error) { s.set(func() { s.changes = append(s.changes, server+" down") }) },
			Up:      func(server string) { s.set(func() { s.changes = append(s.changes, server+" up") }) },
		})
		defer workers.Wait(time.Hour)
		defer end()
		defer g.Close()
		run(t, g, s)
	})
}

// begin starts f, and lets it get as far as it can.
func begin(f func() error) *cachetest.Call {
	defer synctest.Wait()
	return cachetest.Go(f)
}

// read begins a read that checks its own value.
func read(ctx context.Context, g *guard.Guard, key string, op guard.Op) *cachetest.Call {
	return begin(func() error {
		r := g.Get(ctx, key, op)
		if r.Err == nil && string(r.Value) != key {
			return fmt.Errorf("key %s got %s", key, r.Value)
		}
		return r.Err
	})
}

func TestLoneReadWaitsForNobody(t *testing.T) {
	guarded(t, 100*time.Microsecond, func(t *testing.T, g *guard.Guard, _ *shards) {
		start := time.Now()
		read(t.Context(), g, "a", op).Ends(t, nil)
		assert.Equal(t, 100*time.Microsecond, time.Since(start))
	})
}

func TestReadsBehindOthersGoOutTogetherInBoundedBatches(t *testing.T) {
	guarded(t, 100*time.Microsecond, func(t *testing.T, g *guard.Guard, s *shards) {
		var calls []*cachetest.Call
		for _, n := range cachetest.Numbers(200) {
			calls = append(calls, read(t.Context(), g, "a"+n, op))
		}
		for _, call := range calls {
			call.Ends(t, nil)
		}
		assert.Equal(t, []int{1, 1, 128, 70}, s.sizes())
	})
}

func TestMergedReadKeepsItsOwnDeadlineAndError(t *testing.T) {
	guarded(t, 100*time.Millisecond, func(t *testing.T, g *guard.Guard, s *shards) {
		ctx, cancel := context.WithCancel(t.Context())
		start := time.Now()
		read(t.Context(), g, "a1", op)
		read(t.Context(), g, "a2", op)
		leaver := read(ctx, g, "a3", op)
		hasty := read(t.Context(), g, "a4", guard.Op{Timeout: 10 * time.Millisecond})
		bad := read(t.Context(), g, "a-bad", op)
		good := read(t.Context(), g, "a5", op)
		read(t.Context(), g, "b", op).Ends(t, nil)
		cancel()
		leaver.Ends(t, context.Canceled)
		assert.Zero(t, time.Since(start))
		hasty.Ends(t, fault.ErrTimeout)
		assert.Equal(t, 10*time.Millisecond, time.Since(start))
		bad.Ends(t, errKey)
		good.Ends(t, nil)
		assert.Equal(t, 101*time.Millisecond, time.Since(start), "on a slow link a read gathers for 1 ms, not for a trip")
		assert.Equal(t, []int{1, 1, 1, 4}, s.sizes())
	})
}

func TestFrozenServerIsSkippedAloneAndProbedOneAtATime(t *testing.T) {
	guarded(t, time.Hour, func(t *testing.T, g *guard.Guard, s *shards) {
		for range 5 {
			read(t.Context(), g, "a", op).Ends(t, fault.ErrTimeout)
		}
		start := time.Now()
		results := g.GetMany(t.Context(), []string{"a1", "b1", "a2", "b2"}, op)
		require.ErrorIs(t, results[2].Err, fault.ErrUnavailable)
		assert.Equal(t, "b2", string(results[3].Value))
		require.ErrorIs(t, g.Delete(t.Context(), "a", op), fault.ErrUnavailable)
		assert.Zero(t, time.Since(start))

		before := len(s.sizes())
		time.Sleep(10 * time.Second)
		assert.Len(t, s.sizes(), before+8)
		require.ErrorIs(t, g.Delete(t.Context(), "a", guard.Op{Timeout: time.Second, Insist: true}), fault.ErrTimeout)

		s.set(func() { s.latency["a"] = 0 })
		time.Sleep(2 * time.Second)
		read(t.Context(), g, "a", op).Ends(t, nil)
		s.set(func() { assert.Equal(t, []string{"a down", "a up"}, s.changes) })
	})
}

func TestCancellationIsNoFailureButAFrozenServerIsStillFoundOut(t *testing.T) {
	for latency, want := range map[time.Duration]error{10 * time.Millisecond: nil, time.Hour: fault.ErrUnavailable} {
		guarded(t, latency, func(t *testing.T, g *guard.Guard, _ *shards) {
			for range 10 {
				ctx, cancel := context.WithTimeout(t.Context(), 2*time.Millisecond)
				read(ctx, g, "a", guard.Op{}).Ends(t, context.DeadlineExceeded)
				cancel()
			}
			time.Sleep(time.Second)
			read(t.Context(), g, "a", op).Ends(t, want)
		})
	}
}

func TestOnlyWritesThatCannotReachTheServerTripItsBreaker(t *testing.T) {
	for err, want := range map[error]error{backend.ErrTooLarge: nil, errors.New("READONLY"): nil, io.EOF: fault.ErrUnavailable} {
		guarded(t, 0, func(t *testing.T, g *guard.Guard, s *shards) {
			s.set(func() { s.err = err })
			for range 5 {
				require.ErrorIs(t, g.Delete(t.Context(), "a", op), err)
			}
			s.set(func() { s.err = nil })
			read(t.Context(), g, "a", op).Ends(t, want)
		})
	}
}

func TestFailuresCountOnlyInARow(t *testing.T) {
	guarded(t, 0, func(t *testing.T, g *guard.Guard, _ *shards) {
		for range 10 {
			read(t.Context(), g, "a-bad", op).Ends(t, errKey)
			read(t.Context(), g, "a", op).Ends(t, nil)
		}
	})
}

func TestBackendsPanicIsAnError(t *testing.T) {
	guarded(t, 0, func(t *testing.T, g *guard.Guard, _ *shards) {
		require.ErrorContains(t, g.Get(t.Context(), "a-panic", op).Err, "boom")
	})
}

func TestReplyFromBeforeAnOutageDoesNotEndIt(t *testing.T) {
	guarded(t, 100*time.Millisecond, func(t *testing.T, g *guard.Guard, s *shards) {
		straggler := read(t.Context(), g, "a", op)
		s.set(func() { s.latency["a"], s.err = 0, io.EOF })
		for range 5 {
			read(t.Context(), g, "a", op).Ends(t, io.EOF)
		}
		straggler.Ends(t, nil)
		read(t.Context(), g, "a", op).Ends(t, fault.ErrUnavailable)
	})
}

func TestFlappingServerIsReportedTwiceAtMost(t *testing.T) {
	guarded(t, 10*time.Millisecond, func(t *testing.T, g *guard.Guard, s *shards) {
		for range 1000 { // Each probe succeeds, and each of these fails.
			require.Error(t, g.Delete(t.Context(), "a-cut", op))
			time.Sleep(10 * time.Millisecond)
		}
		time.Sleep(3 * time.Second)
		s.set(func() { assert.Equal(t, []string{"a down", "a up", "a down", "a up"}, s.changes) })
	})
}

func TestCallersWhoLeaveASlowServerWithinItsTimeoutDoNotTripIt(t *testing.T) {
	guarded(t, 2*time.Second, func(t *testing.T, g *guard.Guard, _ *shards) {
		patient := guard.Op{Timeout: 3 * time.Second}
		for range 10 {
			ctx, cancel := context.WithTimeout(t.Context(), 2*time.Millisecond)
			read(ctx, g, "a", patient).Ends(t, context.DeadlineExceeded)
			cancel()
		}
		time.Sleep(1500 * time.Millisecond)
		read(t.Context(), g, "a", patient).Ends(t, nil)
	})
}
