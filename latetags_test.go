package cached_test

import (
	"context"
	"errors"
	"runtime"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	. "github.com/cached/cached/internal/cachetest"
)

func TestProducersTagBeatsItsResultOnlyIfInvalidatedWhileItRuns(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		for _, by := range []int{0, 1} {
			fleet, origin, ctx := Fleet(t, 2, opts), NewOrigin(t), t.Context()
			c := fleet[0]
			for _, invalidated := range []string{"other", "late"} {
				require.NoError(t, c.Unset(ctx, "key"))
				early := parked(t, Ask(ctx, c, "key", origin.Produce))
				require.NoError(t, fleet[by].InvalidateTags(ctx, invalidated))
				later := parked(t, Ask(ctx, c, "key", Value("new")))
				load := origin.Next()
				cached.Override(load.Ctx, cached.Tags("late"))
				load.Return("old")
				early.Returns(t, "old", cached.Loaded)
				want := map[string]string{"other": "old", "late": "new"}[invalidated]
				assert.Equal(t, want, later.Ends(t, nil).Value)
				Holds(t, fleet[1], "key", want)
			}
		}
	})
}

func TestReloadRightAfterAnInvalidationCostsOneLoad(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		fleet := Fleet(t, 2, opts)
		require.NoError(t, fleet[0].InvalidateTags(t.Context(), "late"))
		for range 2 {
			Serves(t, fleet[0], "key", overriding(cached.Tags("late")), "v", cached.Loaded)
			Holds(t, fleet[0], "key", "v")
			require.NoError(t, fleet[1].InvalidateTags(t.Context(), "late"))
			Holds(t, fleet[0], "key", "")
		}
	})
}

func TestEachKeyOfABatchHasItsOwnOverrides(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		c, keys := New(t, opts), Numbers(100)
		AskMany(t.Context(), c, func(ctx context.Context, keys []string) (values, error) {
			cached.Override(ctx, cached.Tags("all"))
			for _, key := range keys {
				cached.OverrideKey(ctx, key, cached.Tags("user:"+key))
			}
			cached.OverrideKey(ctx, "1", cached.NoStore())
			cached.OverrideKey(ctx, "2", cached.Expire(time.Second))
			require.NoError(t, c.InvalidateTags(ctx, "user:3"))
			return Echo(ctx, keys)
		}, keys...).Ends(t, nil)
		require.NoError(t, c.InvalidateTags(t.Context(), "user:4"))
		pass(time.Second)
		assert.Equal(t, values{"0": "v-0", "5": "v-5"}, must(c.GetMany(t.Context(), keys[:6])))
		assert.Equal(t, []cached.TagInfo{{Name: "all"}, {Name: "user:0"}}, must(c.Inspect(t.Context(), "0")).Tags)
	})
}

func TestProducersTagWithARecordFromTheFirstReleaseIsStoredOnceThatIsDated(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		c := New(t, cached.Options{Backend: spy})
		spy.Plant(":"+c.Name()+":late", "V1")
		Set(t, c, "other", "v", cached.Tags("late"))
		for _, want := range []string{"", "v"} {
			Serves(t, c, "key", overriding(cached.Tags("late")), "v", cached.Loaded)
			Holds(t, c, "key", want)
			pass(time.Second)
		}
		Holds(t, c, "other", "v")
	})
}

func TestReadersTagReachesAnEntryThatLacksIt(t *testing.T) {
	t.Parallel()
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.Expire = time.Hour
		untagged, origin := New(t, opts), NewOrigin(t)
		opts.Tags = []string{"all"}
		c := Open[string](t, untagged.Name(), opts)
		Set(t, untagged, "key", "old")
		Holds(t, c, "key", "old")
		running := parked(t, Ask(t.Context(), untagged, "slow", origin.Produce))
		pass(time.Second)
		require.NoError(t, c.MarkTagsStale(t.Context(), "all"))
		Serves(t, c, "key", Failure(ErrOrigin), "old", cached.Stale)
		require.NoError(t, c.InvalidateTags(t.Context(), "all"))
		Holds(t, c, "key", "")
		Holds(t, untagged, "key", "old")
		Ask(t.Context(), untagged, "key", Failure(ErrOrigin), cached.Tags("all")).Ends(t, ErrOrigin)

		pass(time.Second)
		origin.Next().Return("made before")
		running.Ends(t, nil)
		Holds(t, c, "slow", "")
		Set(t, untagged, "key", "new")
		Holds(t, c, "key", "new")

		Set(t, untagged, "key", "outlives the record", cached.Expire(0))
		require.NoError(t, c.InvalidateTags(t.Context(), "all"))
		pass(3 * time.Hour)
		Holds(t, c, "key", "")
	})
}

func TestEntryThatNodeRewroteFallsToAnyInvalidation(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		c := New(t, cached.Options{Backend: spy, Tags: []string{"all"}})
		Set(t, c, "key", "ours")
		spy.Plant(c.Name()+":key", `{"b":0,"d":"node"}`)
		Holds(t, c, "key", "node")
		require.NoError(t, c.InvalidateTags(t.Context(), "all"))
		Holds(t, c, "key", "")
	})
}

func TestRecordsExpireButNeverBeforeTheirEntries(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		c := New(t, cached.Options{Backend: spy, Expire: time.Second})
		record := func(tag string) string { return spy.Raw(":" + c.Name() + ":" + tag) }
		Ask(t.Context(), c, "absent", Failure(cached.ErrNotFound), cached.Tags("absent")).Ends(t, cached.ErrNotFound)
		require.NoError(t, c.InvalidateTags(t.Context(), "unused", "hour"))
		Set(t, c, "set", "v", cached.Tags("hour"), cached.Expire(time.Hour))
		Serves(t, c, "loaded", overriding(cached.Expire(24*time.Hour)), "v", cached.Loaded, cached.Tags("day"))
		Serves(t, c, "late", overriding(cached.Expire(0), cached.Tags("always")), "v", cached.Loaded)
		pass(3 * time.Minute)
		assert.Empty(t, record("absent")+record("unused"))
		pass(56 * time.Minute)
		Holds(t, c, "set", "v")
		pass(23 * time.Hour)
		Holds(t, c, "loaded", "v")
		pass(48 * time.Hour)
		assert.Empty(t, record("hour")+record("day"))
		Holds(t, c, "late", "v")
	})
}

func TestNamedTagsAreReadInTheEntrysTrip(t *testing.T) {
	spy := NewSpy(t)
	c := New(t, cached.Options{Backend: spy, Tags: []string{"a", "b"}})
	Set(t, c, "key", "v")
	reads := spy.Count(OpGet)
	Holds(t, c, "key", "v")
	assert.Equal(t, reads+1, spy.Count(OpGet))
}

func TestReadersTagAppliesToAnEntryThatASharedLoadFinds(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.MaxLoads = 1
		fleet, origin, ctx := Fleet(t, 2, opts), NewOrigin(t), t.Context()
		c := fleet[0]
		busy := parked(t, Ask(ctx, c, "busy", origin.Produce))
		untagged := parked(t, Ask(ctx, c, "key", Value("new")))
		Set(t, fleet[1], "key", "old")
		pass(time.Second)
		require.NoError(t, c.InvalidateTags(ctx, "tag"))
		tagged := parked(t, Ask(ctx, c, "key", Value("new"), cached.Tags("tag")))
		origin.Next().Return("")
		busy.Ends(t, nil)
		untagged.Ends(t, nil)
		assert.Equal(t, "new", tagged.Ends(t, nil).Value)
	})
}

func TestInvalidationOutlastsTheEntriesOfEarlierDefaults(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.Expire = 24 * time.Hour
		c := New(t, opts)
		Set(t, c, "key", "old")
		require.NoError(t, c.SetDefaults(cached.Expire(time.Minute), cached.Tags("all")))
		require.NoError(t, c.InvalidateTags(t.Context(), "all"))
		pass(time.Hour)
		require.NoError(t, c.SetDefaults(cached.Expire(24*time.Hour)))
		Holds(t, c, "key", "")
	})
}

func TestSlowInvalidationDoesNotUndoALaterOne(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		fleet, ctx := Fleet(t, 2, cached.Options{Backend: spy}), t.Context()
		write := spy.PauseBefore(OpSet)
		slow := Go(func() error { return fleet[0].InvalidateTags(ctx, "tag") })
		write.Reached()
		pass(300 * time.Millisecond)
		Set(t, fleet[1], "key", "old")
		require.NoError(t, fleet[1].InvalidateTags(ctx, "tag"))
		write.Release()
		slow.Ends(t, nil)
		Serves(t, fleet[1], "key", Value("new"), "new", cached.Loaded, cached.Tags("tag"))
	})
}

func TestOwnSlowInvalidationDoesNotHideAnothersFromAProducersTag(t *testing.T) {
	for _, lease := range []time.Duration{0, time.Minute} {
		spied(t, func(t *testing.T, spy *Spy) {
			fleet, origin, ctx := Fleet(t, 2, cached.Options{Backend: spy, Lease: lease}), NewOrigin(t), t.Context()
			write := spy.PauseBefore(OpSet)
			slow := parked(t, Go(func() error { return fleet[0].InvalidateTags(ctx, "tag") }))
			call, load := Ask(ctx, fleet[0], "key", origin.Produce), origin.Next()
			cached.Override(load.Ctx, cached.Tags("tag"))
			pass(time.Millisecond)
			require.NoError(t, fleet[1].InvalidateTags(ctx, "tag"))
			write.Release()
			slow.Ends(t, nil)
			load.Return("old")
			call.Ends(t, nil)
			Holds(t, fleet[1], "key", "")
		})
	}
}

func TestInvalidationThatAFullServerCannotRecordReachesEntriesThatLackTheTag(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		fleet := Fleet(t, 2, cached.Options{Backend: spy})
		Set(t, fleet[0], "a", "old")
		Set(t, fleet[0], "b", "old")
		spy.Fail(errors.New("out of memory"), OpSet)
		require.NoError(t, fleet[0].InvalidateTags(t.Context(), "tag"))
		spy.Fail(nil, OpSet)
		Serves(t, fleet[0], "a", Value("new"), "new", cached.Loaded, cached.Tags("tag"))
		Serves(t, fleet[1], "b", Value("new"), "new", cached.Loaded, cached.Tags("tag"))
	})
}

func TestRecordOfAProducersTagExpiresWithItsOverriddenEntry(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		c := New(t, cached.Options{Backend: spy})
		Serves(t, c, "key", overriding(cached.Tags("tag"), cached.Expire(time.Second)), "v", cached.Loaded)
		assert.NotEmpty(t, spy.Raw(":"+c.Name()+":tag"))
		pass(time.Hour)
		assert.Empty(t, spy.Raw(":"+c.Name()+":tag"))
	})
}

func TestAnOverrideForEachRowCostsMemoryInLineWithTheRows(t *testing.T) {
	cost := func(rows int) uint64 {
		c := New(t, cached.Options{URL: "noop://"})
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		Serves(t, c, "key", func(ctx context.Context) (string, error) {
			for _, tag := range Numbers(rows) {
				cached.Override(ctx, cached.Tags(tag))
			}
			return "v", nil
		}, "v", cached.Loaded)
		runtime.ReadMemStats(&after)
		return after.TotalAlloc - before.TotalAlloc
	}
	assert.Less(t, cost(5000), 20*cost(500))
}
