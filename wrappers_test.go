package cached_test

import (
	"context"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	. "github.com/cached/cached/internal/cachetest"
)

// color prints alike for every value, which must not make two keys one.
type color uint8

func (color) String() string { return "color" }

func TestLoaderLoadsPrimesAndClears(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		c, ctx := New(t, opts), t.Context()
		loader := cached.NewLoader(c, func(_ context.Context, key color) (string, error) {
			return fmt.Sprint("loaded ", int(key)), nil
		}, cached.Expire(time.Second))
		loads := func(key color, want string) {
			t.Helper()
			got, err := loader.Load(ctx, key)
			require.NoError(t, err)
			assert.Equal(t, want, got)
		}
		require.NoError(t, loader.Prime(ctx, 1, "primed"))
		loads(1, "primed")
		loads(2, "loaded 2")
		Holds(t, c, "2", "loaded 2")
		require.NoError(t, loader.Clear(ctx, 1))
		loads(1, "loaded 1")
		pass(time.Second)
		Holds(t, c, "2", "")
	})
}

func TestMemoizeIsFreshThenStaleThenGone(t *testing.T) {
	for ttl, life := range map[time.Duration]time.Duration{0: 30 * time.Second, time.Second: time.Second} {
		synctest.Test(t, func(t *testing.T) {
			runs := 0
			count := cached.Memoize(ttl, func(context.Context, int) (int, error) { runs++; return runs, nil })
			for _, step := range []struct {
				wait time.Duration
				want int
			}{{0, 1}, {life - 1, 1}, {1, 1}, {0, 2}, {2 * life, 3}} {
				pass(step.wait)
				got, err := count(t.Context(), -7)
				require.NoError(t, err)
				assert.Equal(t, step.want, got)
			}
		})
	}
}

func TestOnDemandMergesOnlySimultaneousCallsWithAKey(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		origin := NewOrigin(t)
		fn := cached.OnDemand(func(ctx context.Context, _ string) (string, error) { return origin.Produce(ctx) },
			func(arg string) (string, bool) { return arg, arg != "alone" })
		for _, step := range []struct {
			args []string
			runs int
		}{{[]string{"a", "a", "b"}, 2}, {[]string{"a"}, 1}, {[]string{"alone", "alone"}, 2}} {
			before := origin.Calls()
			var calls []*Call
			for _, arg := range step.args {
				calls = append(calls, parked(t, Go(func() error { _, err := fn(t.Context(), arg); return err })))
			}
			require.Equal(t, step.runs, origin.Calls()-before)
			for range step.runs {
				origin.Next().Return("v")
			}
			for _, call := range calls {
				call.Ends(t, nil)
			}
		}
	})
}

func TestWrappersReportBadArgumentsWhenCalled(t *testing.T) {
	fn, key := func(context.Context, string) (int, error) { return 1, nil }, func(s string) (string, bool) { return s, true }
	for _, bad := range []func(context.Context, string) (int, error){
		cached.Memoize(-1, fn), cached.Memoize[string, int](0, nil),
		cached.OnDemand(fn, nil), cached.OnDemand[string, int](nil, key), cached.OnDemand(fn, key, cached.Expire(-1)),
	} {
		_, err := bad(t.Context(), "key")
		require.ErrorContains(t, err, "cached: ")
	}
}
