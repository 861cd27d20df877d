package cached_test

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	. "github.com/cached/cached/internal/cachetest"
)

func TestMaxLoadsRunsTheOldestFirstAndNothingThatNobodyWants(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.MaxLoads = 1
		c, origin := withStale(t, opts, "stale"), NewOrigin(t)
		impatient, leave := context.WithCancel(t.Context())
		first := parked(t, AskMany(t.Context(), c, origin.ProduceMany, "a", "b"))
		gone := parked(t, AskMany(impatient, c, origin.ProduceMany, "gone"))
		second := parked(t, AskMany(t.Context(), c, origin.ProduceMany, "c"))
		third := parked(t, AskMany(t.Context(), c, origin.ProduceMany, "d"))
		Serves(t, c, "stale", origin.Produce, "old", cached.Stale)
		Ask(t.Context(), c, "late", origin.Produce, cached.LoadTimeout(time.Second)).Ends(t, cached.ErrTimeout)
		leave()
		gone.Ends(t, context.Canceled)
		for i, call := range []*Call{first, second, third} {
			synctest.Wait()
			require.Equal(t, i+1, origin.Calls())
			load := origin.Next()
			load.ReturnMany(must(Echo(t.Context(), load.Keys)), nil)
			assert.NotEmpty(t, call.Ends(t, nil).Values)
		}
		synctest.Wait()
		assert.Equal(t, 3, origin.Calls())
		assert.EqualValues(t, 3, c.Stats().SkippedLoads)
	})
}

func TestProducerThatIgnoresItsTimeoutKeepsItsRoom(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, origin := New(t, cached.Options{URL: "memory://", MaxLoads: 1, LoadTimeout: time.Second}), NewOrigin(t)
		Ask(t.Context(), c, "a", origin.Produce).Ends(t, cached.ErrTimeout)
		next := parked(t, Go(func() error { _, err := c.SetFunc(t.Context(), "b", Value("v")); return err }))
		origin.Next().Return("late")
		next.Ends(t, nil)
	})
}

func TestSetFuncThatWaitedForRoomStillRuns(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.MaxLoads = 1
		c, origin := New(t, opts), NewOrigin(t)
		Set(t, c, "key", "old")
		parked(t, Ask(t.Context(), c, "busy", origin.Produce))
		call := parked(t, Go(func() error { _, err := c.SetFunc(t.Context(), "key", Value("new")); return err }))
		origin.Next().Return("done")
		call.Ends(t, nil)
		Holds(t, c, "key", "new")
	})
}

func TestWriteCostsALoadThatWaitsForRoomNoTurn(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.MaxLoads = 1
		c, origin := New(t, opts), NewOrigin(t)
		parked(t, Ask(t.Context(), c, "busy", origin.Produce))
		removed := parked(t, Ask(t.Context(), c, "removed", Value("loaded")))
		set := parked(t, Ask(t.Context(), c, "set", Value("loaded")))
		parked(t, Ask(t.Context(), c, "behind", origin.Produce))
		require.NoError(t, c.Unset(t.Context(), "removed"))
		Set(t, c, "set", "set")
		origin.Next().Return("done")
		removed.Returns(t, "loaded", cached.Loaded)
		set.Returns(t, "set", cached.Shared)
		Holds(t, c, "removed", "loaded")
		Holds(t, c, "set", "set")
	})
}

func TestBatchLoaderGoesOnGatheringWhileItWaitsForRoom(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.MaxLoads = 1
		c, origin := New(t, opts), NewOrigin(t)
		loader := cached.NewBatchLoader(c, origin.ProduceMany, cached.Batch{Max: 4})
		impatient, leave := context.WithCancel(t.Context())
		var calls []*Call
		for i, key := range Numbers(8) {
			ctx := t.Context()
			if i == 2 {
				ctx = impatient
			}
			calls = append(calls, Go(func() error { _, err := loader.Load(ctx, key); return err }))
			pass(10 * time.Millisecond)
		}
		leave()
		calls[2].Ends(t, context.Canceled)
		for _, want := range [][]string{{"0"}, {"1", "3", "4"}, {"5", "6", "7"}} {
			load := origin.Next()
			require.Equal(t, want, load.Keys)
			load.ReturnMany(must(Echo(t.Context(), load.Keys)), nil)
		}
		calls[7].Ends(t, nil)
	})
}

func TestGatheredLoadThatFindsNoRoomEndsByItsTimeoutOrByClose(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, origin := New(t, cached.Options{URL: "memory://", MaxLoads: 1, LoadTimeout: time.Second}), NewOrigin(t)
		loader := cached.NewBatchLoader(c, Echo, cached.Batch{})
		load := func() *Call { return Go(func() error { _, err := loader.Load(t.Context(), "key"); return err }) }
		parked(t, Ask(t.Context(), c, "busy", origin.Produce))
		load().Ends(t, cached.ErrTimeout)
		pass(time.Millisecond)
		next := load()
		pass(500 * time.Millisecond)
		parked(t, next)
		require.NoError(t, c.Close())
		next.Ends(t, cached.ErrClosed)
	})
}

func TestNestedLoadsNeedNoRoom(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.MaxLoads = 1
		c, goOn, start := New(t, opts), make(chan struct{}), time.Now()
		loader := cached.NewBatchLoader(c, Echo, cached.Batch{})
		outer := parked(t, Ask(t.Context(), c, "outer", func(ctx context.Context) (string, error) {
			<-goOn
			return must(c.GetOrElse(ctx, "inner", Value("1"))) + must(c.GetOrElse(ctx, "queued", Value("x"))) + must(loader.Load(ctx, "3")), nil
		}))
		queued := parked(t, Ask(t.Context(), c, "queued", Value("2")))
		close(goOn)
		outer.Returns(t, "12v-3", cached.Loaded)
		queued.Returns(t, "2", cached.Loaded)
		assert.Equal(t, time.Millisecond, time.Since(start))
	})
}

func TestLoadHoldsNoLeaseWhileItWaitsForRoomAndNoRoomWhileItWaitsForALease(t *testing.T) {
	leased(t, cached.Options{MaxLoads: 1}, func(t *testing.T, _ *Spy, a, b *Cache, origin *Origin) {
		parked(t, Ask(t.Context(), a, "busy", origin.Produce))
		queued := parked(t, Ask(t.Context(), a, "key", origin.Produce))
		parked(t, Ask(t.Context(), b, "busy", origin.Produce))
		Serves(t, b, "key", Value("v"), "v", cached.Loaded)
		origin.Next().Return("done")
		queued.Returns(t, "v", cached.Shared)
	})
}

func TestSoftTimeoutServesTheKeptValueAndTheLoadGoesOn(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.Expire, opts.StaleIfError, opts.SoftTimeout = time.Minute, time.Hour, 50*time.Millisecond
		c, origin := New(t, opts), NewOrigin(t)
		Set(t, c, "key", "old")
		pass(time.Minute)
		start := time.Now()
		batch := parked(t, AskMany(t.Context(), c, origin.ProduceMany, "key", "new"))
		patient := parked(t, Ask(t.Context(), c, "key", origin.Produce, cached.SoftTimeout(0)))
		call := Ask(t.Context(), c, "key", origin.Produce)
		call.Returns(t, "old", cached.Fallback)
		require.ErrorIs(t, call.Info.LoadErr, cached.ErrTimeout)
		assert.Equal(t, 50*time.Millisecond, time.Since(start))

		parked(t, batch)
		origin.Next().ReturnMany(values{"key": "v", "new": "v"}, nil)
		assert.Equal(t, values{"key": "old", "new": "v"}, batch.Ends(t, nil).Values)
		patient.Returns(t, "v", cached.Shared)
		Holds(t, c, "key", "v")
		assert.EqualValues(t, 2, c.Stats().SoftTimeouts)
	})
}

func TestSlowLoadIsNotLoggedAsFailedAndHidesNoFailure(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		var logs Logs
		opts.Expire, opts.StaleIfError, opts.SoftTimeout, opts.Logger = time.Minute, time.Hour, 50*time.Millisecond, logs.Logger()
		c, origin := New(t, opts), NewOrigin(t)
		Set(t, c, "slow", "old")
		Set(t, c, "failing", "old")
		pass(time.Minute)
		Ask(t.Context(), c, "slow", origin.Produce).Returns(t, "old", cached.Fallback)
		origin.Next().Return("v")
		assert.Equal(t, 1, logs.Count("load is slow"))
		assert.Zero(t, logs.Count("load failed"))

		Ask(t.Context(), c, "failing", Failure(ErrOrigin)).Returns(t, "old", cached.Fallback)
		assert.Equal(t, 1, logs.Count("load failed"))
		assert.Contains(t, logs.String(), ErrOrigin.Error())
	})
}

func TestCoveredFailureAndUnstoredRefreshAreTriedOnceEachRetryAfter(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.StaleIfError = time.Hour
		c := withStale(t, opts, "stale")
		Set(t, c, "kept", "old", cached.Expire(time.Millisecond))
		pass(time.Millisecond)
		for range 200 {
			call := Ask(t.Context(), c, "kept", Failure(ErrOrigin))
			call.Returns(t, "old", cached.Fallback)
			require.ErrorIs(t, call.Info.LoadErr, ErrOrigin)
			Serves(t, c, "stale", overriding(cached.NoStore()), "old", cached.Stale)
			pass(10 * time.Millisecond)
		}
		assert.Equal(t, []uint64{2, 2}, []uint64{c.Stats().Loads, c.Stats().Refreshes})
		require.NoError(t, c.Unset(t.Context(), "kept"))
		Serves(t, c, "kept", Value("v"), "v", cached.Loaded)
	})
}

func TestMarkedValueIsServedWhileOneRefreshRuns(t *testing.T) {
	for _, mark := range []func(*Cache) error{
		func(c *Cache) error { return c.MarkStale(context.Background(), "key", "absent", "key") },
		func(c *Cache) error { return c.MarkTagsStale(context.Background(), "tag") },
	} {
		everywhere(t, func(t *testing.T, opts cached.Options) {
			opts.Expire, opts.Tags = time.Minute, []string{"tag"}
			fleet, origin := Fleet(t, 2, opts), NewOrigin(t)
			c := fleet[0]
			Set(t, c, "key", "old")
			Holds(t, c, "key", "old")
			pass(30 * time.Second)
			require.NoError(t, mark(fleet[1]))
			for range 5 {
				Serves(t, c, "key", origin.Produce, "old", cached.Stale)
				synctest.Wait()
			}
			require.NoError(t, mark(c))
			origin.Next().Return("before the second mark")
			synctest.Wait()
			require.Equal(t, 1, origin.Calls())
			assert.Equal(t, cached.Stale, Ask(t.Context(), c, "key", Value("new")).Ends(t, nil).Info.Source)
			synctest.Wait()
			Serves(t, c, "key", origin.Produce, "new", cached.Fresh)

			require.NoError(t, mark(c))
			pass(time.Minute)
			Holds(t, c, "key", "")
			Set(t, c, "key", "removed")
			require.NoError(t, c.InvalidateTags(t.Context(), "tag"))
			require.NoError(t, mark(c))
			Holds(t, c, "key", "")
			Holds(t, c, "absent", "")
		})
	}
}

func TestMarkMakesALeasedLoadInAnotherProcessStale(t *testing.T) {
	leased(t, cached.Options{}, func(t *testing.T, _ *Spy, a, b *Cache, origin *Origin) {
		call := parked(t, Ask(t.Context(), a, "key", origin.Produce))
		require.NoError(t, b.MarkStale(t.Context(), "key"))
		pass(3 * time.Second) // Renewals keep the mark.
		origin.Next().Return("old")
		call.Ends(t, nil)
		Serves(t, b, "key", Value("new"), "old", cached.Stale)
	})
}
