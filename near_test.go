package cached_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	. "github.com/cached/cached/internal/cachetest"
)

// nearPair runs a test on two instances, each with a near copy of "old" under "key", tagged "tag".
func nearPair(t *testing.T, run func(t *testing.T, spy *Spy, a, b *Cache)) {
	spied(t, func(t *testing.T, spy *Spy) {
		fleet := Fleet(t, 2, cached.Options{Backend: spy, Near: cached.Near{MaxEntries: 100, For: time.Hour}})
		Set(t, fleet[0], "key", "old", cached.Tags("tag"), cached.FreshFor(time.Minute))
		for _, c := range fleet {
			Holds(t, c, "key", "old")
			holdsNear(t, spy, c, "old")
		}
		run(t, spy, fleet[0], fleet[1])
	})
}

func holdsNear(t *testing.T, spy *Spy, c *Cache, want string) {
	t.Helper()
	reads := spy.Count(OpGet)
	Holds(t, c, "key", want)
	require.Equal(t, reads, spy.Count(OpGet), "the hit went to the backend")
}

func TestEveryKindOfWriteEvictsEveryNearCopy(t *testing.T) {
	for name, w := range map[string]struct {
		write func(*testing.T, *Cache) error
		want  string
	}{
		"Set":            {func(t *testing.T, c *Cache) error { return c.Set(t.Context(), "key", "new") }, "new"},
		"Unset":          {func(t *testing.T, c *Cache) error { return c.Unset(t.Context(), "key") }, ""},
		"InvalidateTags": {func(t *testing.T, c *Cache) error { return c.InvalidateTags(t.Context(), "tag") }, ""},
		"Clear":          {func(t *testing.T, c *Cache) error { return c.Clear(t.Context()) }, ""},
		"refresh": {func(t *testing.T, c *Cache) error {
			pass(time.Minute)
			defer synctest.Wait()
			return Ask(t.Context(), c, "key", Value("new")).Ends(t, nil).Err
		}, "new"},
	} {
		t.Run(name, func(t *testing.T) {
			nearPair(t, func(t *testing.T, _ *Spy, a, b *Cache) {
				require.NoError(t, w.write(t, a))
				Holds(t, a, "key", w.want)
				Holds(t, b, "key", w.want)
			})
		})
	}
}

func TestReadFromBeforeAWriteNeverFillsTheNearTier(t *testing.T) {
	for _, own := range []bool{true, false} {
		spied(t, func(t *testing.T, spy *Spy) {
			fleet := Fleet(t, 2, cached.Options{Backend: spy, Near: near})
			reader, writer := fleet[0], fleet[1]
			Set(t, writer, "key", "old")
			if own {
				writer = reader
			}
			reply := spy.PauseAfter(OpGet)
			read := parked(t, Ask(t.Context(), reader, "key", Value("loaded")))
			require.NoError(t, writer.Unset(t.Context(), "key"))
			Holds(t, reader, "key", "")
			reply.Release()
			read.Returns(t, "old", cached.Fresh)
			Holds(t, reader, "key", "")
		})
	}
}

func TestOverlappingWritesLeaveNoWrongCopy(t *testing.T) {
	nearPair(t, func(t *testing.T, spy *Spy, a, _ *Cache) {
		reply := spy.PauseAfter(OpSet)
		first := parked(t, Go(func() error { return a.Set(t.Context(), "key", "first") }))
		Set(t, a, "key", "second")
		reply.Release()
		first.Ends(t, nil)
		Holds(t, a, "key", "second")
	})
}

func TestNearCopyLastsForItsTimeAndNeverPastItsEntry(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		c := New(t, cached.Options{Backend: fourMethods{spy}, Near: near})
		Set(t, c, "key", "old")
		spy.Plant(c.Name()+":key", `{"d":"new"}`)
		pass(10*time.Second - time.Millisecond)
		holdsNear(t, spy, c, "old")
		pass(time.Millisecond)
		Holds(t, c, "key", "new")

		Set(t, c, "key", "short", cached.FreshFor(time.Second), cached.Expire(2*time.Second))
		pass(time.Second)
		Serves(t, c, "key", Failure(ErrOrigin), "short", cached.Stale)
		pass(time.Second)
		Holds(t, c, "key", "")
		assert.EqualValues(t, 2, c.Stats().NearHits)
	})
}

func TestLostSubscriptionDropsNearCopies(t *testing.T) {
	nearPair(t, func(t *testing.T, spy *Spy, a, b *Cache) {
		spy.CutLinks()
		synctest.Wait()
		Holds(t, b, "key", "old")
		Set(t, a, "key", "new")
		pass(time.Second)
		Holds(t, b, "key", "new")
		holdsNear(t, spy, b, "new")
	})
}

func TestSilentSubscriptionStopsNearHitsWithinASecond(t *testing.T) {
	nearPair(t, func(t *testing.T, spy *Spy, a, b *Cache) {
		spy.SilenceLinks()
		Set(t, a, "key", "new")
		pass(time.Second)
		Holds(t, b, "key", "new")
		Set(t, a, "key", "newer")
		Holds(t, b, "key", "newer")
	})
}

func TestEvictionThatFailedToGoOutIsSentLater(t *testing.T) {
	for _, others := range []int{0, 2000} {
		nearPair(t, func(t *testing.T, spy *Spy, a, b *Cache) {
			spy.Fail(ErrBackend, OpPublish)
			Set(t, a, "key", "new")
			for _, key := range Numbers(others) {
				Set(t, a, key, "v")
			}
			pass(time.Second)
			spy.Fail(nil, OpPublish)
			pass(100 * time.Millisecond)
			Holds(t, b, "key", "new")
		})
	}
}

func TestWriteThatTimedOutButLandedEvicts(t *testing.T) {
	nearPair(t, func(t *testing.T, spy *Spy, a, b *Cache) {
		spy.PauseAfter(OpSet)
		require.ErrorIs(t, a.Set(t.Context(), "key", "new", cached.Timeout(time.Millisecond)), cached.ErrTimeout)
		Holds(t, a, "key", "")
		pass(100 * time.Millisecond)
		Holds(t, b, "key", "")
	})
}

func TestBatchAsksTheBackendOnlyForWhatIsNotNear(t *testing.T) {
	nearPair(t, func(t *testing.T, spy *Spy, a, b *Cache) {
		Set(t, a, "far", "v")
		for _, trips := range []int{1, 0} {
			reads := spy.Count(OpGet)
			assert.Equal(t, values{"key": "old", "far": "v"}, AskMany(t.Context(), b, Echo, "key", "far").Ends(t, nil).Values)
			assert.Equal(t, trips, spy.Count(OpGet)-reads)
		}
	})
}

func TestCloseSendsTheEvictionsThatItOwes(t *testing.T) {
	nearPair(t, func(t *testing.T, spy *Spy, a, b *Cache) {
		spy.Fail(ErrBackend, OpPublish)
		Set(t, a, "key", "new")
		spy.Fail(nil, OpPublish)
		require.NoError(t, a.Close())
		Holds(t, b, "key", "new")
	})
}

func TestAnInstanceThatWaitsForAnothersLoadHearsOfItsResult(t *testing.T) {
	inProduction(t, func(t *testing.T, _ *Spy, a, b *Cache) {
		origin := NewOrigin(t)
		Ask(t.Context(), a, "k", origin.Produce)
		load := origin.Next()
		waiter := Ask(t.Context(), b, "k", origin.Produce)
		pass(time.Second)
		start := time.Now()
		load.Return("v")
		waiter.Returns(t, "v", cached.Shared)
		require.Zero(t, time.Since(start))
	})
}
