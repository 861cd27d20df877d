package guard_test

import (
	"io"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached/internal/cachetest"
	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/guard"
)

func TestOwnShortTimeoutIsNoFailureButAFrozenServerIsStillFoundOut(t *testing.T) {
	hasty := guard.Op{Timeout: 2 * time.Millisecond}
	for name, call := range map[string]func(*testing.T, *guard.Guard) error{
		"read":  func(t *testing.T, g *guard.Guard) error { return g.Get(t.Context(), "a", hasty).Err },
		"batch": func(t *testing.T, g *guard.Guard) error { return g.GetMany(t.Context(), keysOn("a", 50), hasty)[0].Err },
		"write": func(t *testing.T, g *guard.Guard) error { return g.Delete(t.Context(), "a", hasty) },
	} {
		t.Run(name, func(t *testing.T) {
			for latency, want := range map[time.Duration][]string{900 * time.Millisecond: nil, time.Hour: {"a down"}} {
				guarded(t, latency, func(t *testing.T, g *guard.Guard, s *shards) {
					for range 20 {
						start := time.Now()
						require.ErrorIs(t, call(t, g), fault.ErrTimeout)
						assert.Equal(t, hasty.Timeout, time.Since(start))
					}
					time.Sleep(6 * time.Second)
					s.set(func() { assert.Equal(t, want, s.changes) })
				})
			}
		})
	}
}

func TestKeysThatAlwaysFailLeaveTheBreakerClosed(t *testing.T) {
	guarded(t, time.Millisecond, func(t *testing.T, g *guard.Guard, s *shards) {
		for range 20 {
			read(t.Context(), g, "a-bad", op).Ends(t, errKey)
		}
		var calls []*cachetest.Call
		for _, key := range keysOn("a", 300) {
			calls = append(calls, read(t.Context(), g, key+"bad", op))
			time.Sleep(100 * time.Microsecond)
		}
		for _, call := range calls {
			call.Ends(t, errKey)
		}
		for range 20 {
			read(t.Context(), g, "a-hang", op).Ends(t, fault.ErrTimeout)
		}
		s.set(func() { assert.Empty(t, s.changes) })
	})
}

func TestServerThatRefusesEveryKeyIsDown(t *testing.T) {
	guarded(t, time.Millisecond, func(t *testing.T, g *guard.Guard, s *shards) {
		s.set(func() { s.err = errKey })
		for range 4 {
			read(t.Context(), g, "a", op).Ends(t, errKey)
		}
		read(t.Context(), g, "a", op).Ends(t, fault.ErrUnavailable)
		assert.Len(t, s.sizes(), 5)
	})
}

func TestKeyThatAlwaysFailsDoesNotKeepTheBreakerOpen(t *testing.T) {
	guarded(t, 0, func(t *testing.T, g *guard.Guard, _ *shards) {
		cut(t, g, "a")
		read(t.Context(), g, "a-bad", op).Ends(t, fault.ErrUnavailable)
		time.Sleep(time.Second)
		read(t.Context(), g, "a-bad", op).Ends(t, errKey)
	})
}

func TestEachServerHasItsOwnHealth(t *testing.T) {
	guarded(t, time.Hour, func(t *testing.T, g *guard.Guard, s *shards) {
		is := func(server string, failing, back bool) {
			t.Helper()
			health := g.Health(server)
			assert.Equal(t, []bool{failing, back}, []bool{health.Failing, health.BackAt != clock.LongAgo})
		}
		is("a", false, false)
		cut(t, g, "a")
		cut(t, g, "b")
		is("a", true, false)
		time.Sleep(time.Second)
		is("a", true, false)
		is("b", false, true)
		s.set(func() { s.latency["a"] = 0 })
		time.Sleep(2 * time.Second)
		is("a", false, true)
	})
}

// cut opens a server's breaker.
func cut(t *testing.T, g *guard.Guard, server string) {
	for range 5 {
		require.ErrorIs(t, g.Delete(t.Context(), server+"-cut", op), io.EOF)
	}
}

func keysOn(server string, n int) []string {
	keys := cachetest.Numbers(n)
	for i := range keys {
		keys[i] = server + keys[i]
	}
	return keys
}
