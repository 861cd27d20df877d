package integration

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	"github.com/cached/cached/backend"
	"github.com/cached/cached/integration/servers"
	. "github.com/cached/cached/internal/cachetest"
	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/guard"
	"github.com/cached/cached/internal/parallel"
	"github.com/cached/cached/internal/testkit"
)

var patient = guard.Op{Timeout: Patience}

func guarding(t *testing.T, b backend.Backend, timeout time.Duration) *guard.Guard {
	g := guard.New(b, new(parallel.Group), guard.Hooks{Timeout: func() time.Duration { return timeout }, Down: func(string, error) {}, Up: func(string) {}})
	t.Cleanup(g.Close)
	return g
}

// everOpened is for a guard of one server.
func everOpened(g *guard.Guard) bool {
	health := g.Health("key")
	return health.Failing || health.BackAt != clock.LongAgo
}

// crowd has n callers repeat call until stop is called.
func crowd(t *testing.T, n int, call func(caller int)) (stop func()) {
	var (
		wg      sync.WaitGroup
		stopped atomic.Bool
	)
	for caller := range n {
		wg.Go(func() {
			for !stopped.Load() {
				call(caller)
			}
		})
	}
	stop = func() {
		stopped.Store(true)
		wg.Wait()
	}
	t.Cleanup(stop)
	return stop
}

func TestOwnShortTimeoutsOpenOnlyAFrozenServersBreaker(t *testing.T) {
	t.Parallel()
	onBoth(t, func(t *testing.T, k kind, s *servers.Server) {
		proxy := servers.NewProxy(t, s)
		proxy.Delay.Store(int64(20 * time.Millisecond))
		g, hasty := guarding(t, open(t, k.url(proxy.Addr())), faultTimeout), guard.Op{Timeout: 2 * time.Millisecond}
		for range 10 {
			require.ErrorIs(t, g.Get(t.Context(), "key", hasty).Err, cached.ErrTimeout)
			require.ErrorIs(t, g.Delete(t.Context(), "key", hasty), cached.ErrTimeout)
		}
		require.NoError(t, g.Get(t.Context(), "key", patient).Err)
		assert.False(t, everOpened(g))

		s.Freeze()
		defer s.Thaw()
		Until(t, "the breaker opens", func() bool { return errors.Is(g.Get(t.Context(), "key", hasty).Err, cached.ErrUnavailable) })
	})
}

// It holds up the whole process, so it does not run in parallel.
func TestLateProcessLeavesTheBreakerClosed(t *testing.T) {
	const timeout = 200 * time.Millisecond
	for name, holdUp := range map[string]func(*testing.T){
		"paused": func(t *testing.T) {
			script := fmt.Sprintf("kill -STOP %d; sleep 0.5; kill -CONT %[1]d", os.Getpid())
			require.NoError(t, exec.CommandContext(t.Context(), "sh", "-c", script).Run())
		},
		"saturated": func(t *testing.T) {
			end := time.Now().Add(1500 * time.Millisecond)
			var wg sync.WaitGroup
			for range 30 * runtime.GOMAXPROCS(0) {
				wg.Go(func() {
					for time.Now().Before(end) && t.Context().Err() == nil {
						continue
					}
				})
			}
			wg.Wait()
		},
	} {
		t.Run(name, func(t *testing.T) {
			onBoth(t, func(t *testing.T, k kind, s *servers.Server) {
				proxy := servers.NewProxy(t, s)
				proxy.Delay.Store(int64(20 * time.Millisecond)) // It keeps many trips on the wire.
				g := guarding(t, open(t, k.url(proxy.Addr())+"?pool_size=64"), timeout)
				var hits, timeouts atomic.Int64
				stop := crowd(t, 16, func(caller int) {
					// A read of this many keys is never merged.
					switch err := g.GetMany(context.Background(), Numbers(20+caller), guard.Op{Timeout: timeout})[0].Err; {
					case err == nil:
						hits.Add(1)
					case errors.Is(err, cached.ErrTimeout):
						timeouts.Add(1)
					default:
						time.Sleep(time.Millisecond)
					}
				})
				Until(t, "the callers are under way", func() bool { return hits.Load() > 32 })
				// Replies may win their race with the timers when the process goes on, so it can take more than one try.
				Until(t, "enough reads have timed out together to open a breaker", func() bool {
					before := timeouts.Load()
					holdUp(t)
					time.Sleep(timeout)
					return timeouts.Load()-before >= 5
				})
				stop()
				assert.False(t, everOpened(g))
			})
		})
	}
}

func TestKeyThatAnACLRefusesFailsAlone(t *testing.T) {
	t.Parallel()
	s := servers.Redis(t)
	s.Do("ACL", "SETUSER", "app", "on", ">pw", "~own:*", "+@all")
	s.Do("SET", "own:key", "v")
	g := guarding(t, open(t, "redis://app:pw@"+s.Addr()), Patience)
	for range 20 {
		require.ErrorContains(t, g.Get(t.Context(), ":own:tag", patient).Err, "NOPERM")
	}
	stop := crowd(t, 16, func(caller int) {
		if caller%2 == 0 {
			assert.ErrorContains(t, g.Get(t.Context(), ":own:tag", patient).Err, "NOPERM")
		} else {
			assert.Equal(t, backend.Result{Value: []byte("v"), Found: true}, g.Get(t.Context(), "own:key", patient))
		}
	})
	for range 20 {
		results := g.GetMany(t.Context(), []string{"own:key", ":own:tag", "own:none"}, patient)
		require.ErrorContains(t, results[1].Err, "NOPERM")
		assert.Equal(t, []backend.Result{{Value: []byte("v"), Found: true}, {}}, []backend.Result{results[0], results[2]})
	}
	stop()
	swapped := g.SwapMany(t.Context(), []guard.Swap{swapOf(":own:tag", "", "v"), swapOf("own:key", "v", "w")}, patient)
	require.ErrorContains(t, swapped[0].Err, "NOPERM")
	assert.Equal(t, guard.Swapped{OK: true}, swapped[1])
	assert.False(t, everOpened(g))
}

func TestBatchThatTakesLongerThanItsTimeoutHits(t *testing.T) {
	t.Parallel()
	onBoth(t, func(t *testing.T, k kind, s *servers.Server) {
		const timeout = time.Second
		proxy, keys := servers.NewProxy(t, s), Numbers(20_000)
		var items []backend.Item
		for _, key := range keys {
			items = append(items, backend.Item{Key: key, Value: fmt.Appendf(nil, "%100s", key)})
		}
		require.NoError(t, errors.Join(guarding(t, open(t, k.url(s.Addr())), Patience).SetMany(t.Context(), items, patient)...))

		proxy.Delay.Store(int64(10 * time.Millisecond)) // The whole reply has over 120 pieces.
		g := guarding(t, open(t, k.url(proxy.Addr())), timeout)
		for i, result := range g.GetMany(t.Context(), keys, guard.Op{Timeout: timeout}) {
			require.Equal(t, backend.Result{Value: items[i].Value, Found: true}, result)
		}
	})
}

// It needs a process that keeps time, so it has one to itself.
func TestSmallReadsHitBesideAValueThatIsTooSlowToRead(t *testing.T) {
	if testkit.RanApart(t) {
		return
	}
	onBoth(t, func(t *testing.T, k kind, s *servers.Server) {
		op, direct, proxy := guard.Op{Timeout: time.Second}, open(t, k.url(s.Addr())), servers.NewProxy(t, s)
		require.NoError(t, direct.Set(t.Context(), "big", []byte(strings.Repeat("x", 1000<<10)), 0))
		require.NoError(t, direct.Set(t.Context(), "small", []byte("v"), 0))
		proxy.Delay.Store(int64(20 * time.Millisecond)) // The big reply has over 60 pieces.
		g := guarding(t, open(t, k.url(proxy.Addr())+"?pool_size=64"), op.Timeout)

		// These start in step, so that all but the first two are merged.
		for range 2 {
			var wg sync.WaitGroup
			for caller := range 16 {
				wg.Go(func() {
					if caller == 8 {
						assert.ErrorIs(t, g.Get(t.Context(), "big", op).Err, cached.ErrTimeout)
					} else {
						assert.Equal(t, backend.Result{Value: []byte("v"), Found: true}, g.Get(t.Context(), "small", op))
					}
				})
			}
			wg.Wait()
		}
		assert.False(t, everOpened(g))
	})
}

func TestLoneReadOfAFewKeysUsesTheConnectionOfALoneGet(t *testing.T) {
	t.Parallel()
	onBoth(t, func(t *testing.T, k kind, s *servers.Server) {
		proxy := servers.NewProxy(t, s)
		require.NoError(t, open(t, k.url(s.Addr())).Set(t.Context(), "tag", []byte("v"), 0))
		g := guarding(t, open(t, k.url(proxy.Addr())), Patience)
		require.NoError(t, g.Get(t.Context(), "key", patient).Err)
		dials, trips := proxy.Dials.Load(), proxy.Trips.Load()
		assert.Equal(t, []backend.Result{{}, {Value: []byte("v"), Found: true}}, g.GetMany(t.Context(), []string{"key", "tag"}, patient))
		assert.Equal(t, []int64{dials, trips + 1}, []int64{proxy.Dials.Load(), proxy.Trips.Load()})
	})
}
