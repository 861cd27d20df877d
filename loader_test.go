package cached_test

import (
	"context"
	"fmt"
	"strconv"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/cached/cached"
	. "github.com/cached/cached/internal/cachetest"
)

func TestBatchLoaderGathersMissesAndRefreshes(t *testing.T) {
	t.Parallel()
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.FreshFor, opts.MaxLoads = time.Second, 20
		var calls atomic.Int64
		loader := cached.NewBatchLoader(New(t, opts), func(ctx context.Context, ids []int) (map[int]string, error) {
			assert.LessOrEqual(t, len(ids), 50)
			assert.Nil(t, ctx.Value(traceKey{}))
			calls.Add(1)
			found := map[int]string{}
			for _, id := range ids {
				found[id] = fmt.Sprint(id)
			}
			return found, nil
		}, cached.Batch{Max: 50})
		for _, want := range []int64{10, 10, 20} { // Missing, fresh, stale.
			var loads []*Call
			for id := range 500 {
				loads = append(loads, Go(func() error {
					got, err := loader.Load(context.WithValue(t.Context(), traceKey{}, id), id)
					assert.Equal(t, fmt.Sprint(id), got)
					return err
				}))
			}
			for _, load := range loads {
				load.Ends(t, nil)
			}
			pass(600 * time.Millisecond)
			assert.Equal(t, want, calls.Load())
		}
	})
}

func TestGatheredCallersDoNotHarmEachOther(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		origin := NewOrigin(t)
		loader := cached.NewBatchLoader(New(t, opts), origin.ProduceMany, cached.Batch{Wait: time.Second})
		load := func(ctx context.Context, key string) *Call {
			return parked(t, Go(func() error { _, err := loader.Load(ctx, key); return err }))
		}
		ctx, leave := context.WithCancel(t.Context())
		gone, absent, present := load(ctx, "gone"), load(t.Context(), "absent"), load(t.Context(), "present")
		leave()
		gone.Ends(t, context.Canceled)
		origin.Next().ReturnMany(values{"gone": "v", "present": "v"}, nil)
		absent.Ends(t, cached.ErrNotFound)
		present.Ends(t, nil)
		assert.Equal(t, values{"gone": "v"}, must(loader.LoadMany(t.Context(), []string{"gone"})))

		a, b := load(t.Context(), "a"), load(t.Context(), "b")
		origin.Next().Fail(fmt.Errorf("%w: %w", ErrOrigin, cached.ErrNotFound))
		assert.NotErrorIs(t, a.Ends(t, ErrOrigin).Err, cached.ErrNotFound)
		b.Ends(t, ErrOrigin)
	})
}

func TestLoadManyOnAPlainLoaderLoadsEachKeyForItself(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		c, start := New(t, opts), time.Now()
		loader := cached.NewLoader(c, func(ctx context.Context, id int8) (string, error) {
			time.Sleep(time.Second)
			cached.Override(ctx, cached.FreshFor(time.Duration(max(id, 0))*time.Hour))
			return fmt.Sprint(id), map[int8]error{2: cached.ErrNotFound, 3: ErrOrigin}[id]
		})
		got, err := loader.LoadMany(t.Context(), []int8{-1, 1, 2, 3, 1})
		require.ErrorIs(t, err, ErrOrigin)
		assert.Equal(t, map[int8]string{-1: "-1", 1: "1"}, got)
		assert.Equal(t, time.Second, time.Since(start))
		assert.Equal(t, time.Hour, time.Until(must(c.Inspect(t.Context(), "1")).FreshUntil))
	})
}

func TestLoadersHitAllocatesNothing(t *testing.T) {
	c, ctx := New(t, cached.Options{URL: "memory://"}), t.Context()
	byID := cached.NewLoader(c, func(context.Context, int64) (string, error) { return "v", nil }, cached.Expire(time.Hour))
	byName := cached.NewBatchLoader(c, Echo, cached.Batch{}, cached.Tags("tag"))
	assert.Zero(t, testing.AllocsPerRun(1000, func() { must(byID.Load(ctx, -1<<63)) }))
	assert.Zero(t, testing.AllocsPerRun(1000, func() { must(byName.Load(ctx, "key")) }))
}

func TestBatchLoaderReportsBadArgumentsWhenCalled(t *testing.T) {
	c := New(t, cached.Options{})
	for cause, loader := range map[string]*cached.Loader[string, string]{
		"is nil":     cached.NewBatchLoader[string](c, nil, cached.Batch{}),
		"Batch.Max":  cached.NewBatchLoader(c, Echo, cached.Batch{Max: -1}),
		"Batch.Wait": cached.NewBatchLoader(c, Echo, cached.Batch{Wait: -1}),
	} {
		_, err := loader.Load(t.Context(), "key")
		require.ErrorContains(t, err, cause)
		_, err = loader.LoadMany(t.Context(), nil)
		require.ErrorContains(t, err, cause)
	}
}

func TestCloseReleasesCallersWhoAreStillBeingGathered(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, origin := New(t, cached.Options{URL: "memory://"}), NewOrigin(t)
		loader := cached.NewBatchLoader(c, origin.ProduceMany, cached.Batch{Wait: time.Hour})
		call := parked(t, Go(func() error { _, err := loader.Load(t.Context(), "key"); return err }))
		require.NoError(t, c.Close())
		call.Ends(t, cached.ErrClosed)
		pass(2 * time.Hour)
		assert.Zero(t, origin.Calls())
	})
}

func TestDifferentPartsNeverJoinToOneKey(t *testing.T) {
	parts := rapid.SliceOfN(rapid.SampledFrom([]string{"", ":", "%", "%3A", "%25", "a", "a:"}), 0, 3)
	seen := map[string]string{}
	rapid.Check(t, func(t *rapid.T) {
		for _, p := range rapid.SliceOfN(parts, 20, 20).Draw(t, "parts") {
			key, spelled := cached.JoinKey(p...), fmt.Sprintf("%q", p)
			if seen[key] == "" {
				seen[key] = spelled
			}
			require.Equal(t, seen[key], spelled)
		}
	})
}

func TestLoadManyOnAPlainLoaderEndsByItsTimeouts(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := New(t, cached.Options{URL: "memory://", Expire: time.Second, StaleIfError: time.Hour, SoftTimeout: time.Second, LoadTimeout: time.Minute})
		l, keys := cached.NewLoader(c, func(ctx context.Context, _ string) (string, error) { return hang[string](ctx) }), Numbers(200)
		start := time.Now()
		_, err := l.LoadMany(t.Context(), keys)
		require.ErrorIs(t, err, cached.ErrTimeout)
		assert.Equal(t, time.Minute, time.Since(start))

		for _, key := range keys {
			Set(t, c, key, "kept")
		}
		pass(2 * time.Second)
		start = time.Now()
		kept, err := l.LoadMany(t.Context(), keys)
		require.NoError(t, err)
		assert.Len(t, kept, len(keys))
		assert.Equal(t, time.Second, time.Since(start))
	})
}

func TestKeyThatIsWrittenMoreOftenThanABatchGathersIsStillLoaded(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		c := New(t, opts)
		loader := cached.NewBatchLoader(c, Echo, cached.Batch{Wait: 50 * time.Millisecond})
		call := parked(t, loadOf(t.Context(), loader, "key"))
		for range 10 {
			require.NoError(t, c.Unset(t.Context(), "key"))
			pass(15 * time.Millisecond)
		}
		require.False(t, call.Pending())
		call.Ends(t, nil)
		Holds(t, c, "key", "")
	})
}

func loadOf(ctx context.Context, loader *cached.Loader[string, string], key string) *Call {
	return Go(func() error { _, err := loader.Load(ctx, key); return err })
}

func TestKeyThatIsWrittenOftenIsGatheredWhileOthersKeepTheRoomBusy(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.MaxLoads = 1
		c := New(t, opts)
		slow := func(context.Context) (string, error) { time.Sleep(20 * time.Millisecond); return "v", nil }
		for _, key := range Numbers(5) {
			parked(t, Ask(t.Context(), c, key, slow))
		}
		call := parked(t, loadOf(t.Context(), cached.NewBatchLoader(c, Echo, cached.Batch{Wait: 50 * time.Millisecond}), "key"))
		for i := range 20 {
			require.NoError(t, c.Unset(t.Context(), "key"))
			Ask(t.Context(), c, "more"+strconv.Itoa(i), slow)
			pass(15 * time.Millisecond)
		}
		require.False(t, call.Pending())
		call.Ends(t, nil)
		pass(time.Second)
	})
}

func TestBatchFunctionGetsAKeyOnceHoweverOftenItIsWritten(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		c := New(t, opts)
		loader := cached.NewBatchLoader(c, func(_ context.Context, keys []string) (map[string]string, error) {
			assert.Equal(t, []string{"key"}, keys)
			return nil, cached.ErrNotFound
		}, cached.Batch{Wait: 50 * time.Millisecond})
		first := parked(t, loadOf(t.Context(), loader, "key"))
		require.NoError(t, c.Unset(t.Context(), "key"))
		pass(60 * time.Millisecond)
		require.NoError(t, c.Unset(t.Context(), "key"))
		loadOf(t.Context(), loader, "key").Ends(t, cached.ErrNotFound)
		first.Ends(t, cached.ErrNotFound)
	})
}

func TestLateKeyDoesNotInheritTheDeadlineOfAQueuedBatch(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.MaxLoads, opts.LoadTimeout = 1, 5*time.Second
		c, origin := New(t, opts), NewOrigin(t)
		loader := cached.NewBatchLoader(c, func(ctx context.Context, keys []string) (map[string]string, error) {
			time.Sleep(time.Second)
			return Echo(ctx, keys)
		}, cached.Batch{})
		parked(t, Ask(t.Context(), c, "busy", origin.Produce))
		brief, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
		defer cancel()
		loadOf(brief, loader, "first").Ends(t, context.DeadlineExceeded)
		pass(4800 * time.Millisecond)
		late := parked(t, loadOf(t.Context(), loader, "late"))
		origin.Next().Return("done")
		pass(2 * time.Second)
		late.Ends(t, nil)
	})
}

func TestQueuedBatchThatItsCallersLeftCountsAsSkipped(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.MaxLoads = 1
		c, origin := New(t, opts), NewOrigin(t)
		parked(t, Ask(t.Context(), c, "busy", origin.Produce))
		brief, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
		defer cancel()
		loadOf(brief, cached.NewBatchLoader(c, Echo, cached.Batch{}), "key").Ends(t, context.DeadlineExceeded)
		origin.Next().Return("done")
		pass(time.Hour)
		assert.EqualValues(t, 1, c.Stats().SkippedLoads)
		assert.EqualValues(t, 1, c.Stats().Loads)
	})
}

func TestUnsetCallsOffARefreshThatIsStillGathering(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		c := withStale(t, opts, "key")
		loadOf(t.Context(), cached.NewBatchLoader(c, Echo, cached.Batch{Wait: 50 * time.Millisecond}), "key").Ends(t, nil)
		require.NoError(t, c.Unset(t.Context(), "key"))
		pass(time.Second)
		Holds(t, c, "key", "")
		assert.Zero(t, c.Stats().Refreshes)
	})
}
