package cached_test

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	. "github.com/cached/cached/internal/cachetest"
)

const replicaLag = 2 * time.Second

// withLag runs a test on two instances whose origin lags, on each kind of store.
func withLag(t *testing.T, run func(t *testing.T, editor, reader *Cache)) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.ReplicaLag = replicaLag
		opts.StaleIfError = time.Hour
		opts.NotFoundFor = time.Hour
		fleet := Fleet(t, 2, opts)
		run(t, fleet[0], fleet[1])
	})
}

func TestAValueFromALaggingReplicaEndsWithTheLag(t *testing.T) {
	t.Parallel()
	ctx := context.Background()
	for name, remove := range map[string]func(*Cache) error{
		"Unset":          func(c *Cache) error { return c.Unset(ctx, "k") },
		"UnsetMany":      func(c *Cache) error { return c.UnsetMany(ctx, "other", "k") },
		"a short Set":    func(c *Cache) error { return c.Set(ctx, "k", "new", cached.Expire(time.Millisecond)) },
		"Clear":          func(c *Cache) error { return c.Clear(ctx) },
		"a caller's tag": func(c *Cache) error { return c.InvalidateTags(ctx, "named") },
		"a producer's":   func(c *Cache) error { return c.InvalidateTags(ctx, "added") },
	} {
		t.Run(name, func(t *testing.T) {
			withLag(t, func(t *testing.T, editor, reader *Cache) {
				require.NoError(t, remove(editor))
				pass(time.Second)
				Serves(t, reader, "k", tagged("old", "added"), "old", cached.Loaded, cached.Tags("named"))
				pass(time.Second - time.Millisecond)
				Serves(t, editor, "k", Failure(ErrOrigin), "old", cached.Fresh)
				pass(time.Millisecond)
				Ask(ctx, reader, "k", Failure(ErrOrigin)).Ends(t, ErrOrigin)
				Serves(t, reader, "k", tagged("new", "added"), "new", cached.Loaded, cached.Tags("named"))
				pass(time.Hour)
				Serves(t, editor, "k", Failure(ErrOrigin), "new", cached.Fresh)
			})
		})
	}
}

func TestAfterAMarkSuchAValueGoesStaleWithTheLag(t *testing.T) {
	t.Parallel()
	ctx := context.Background()
	for name, mark := range map[string]func(*Cache) error{
		"key": func(c *Cache) error { return c.MarkStale(ctx, "k") },
		"tag": func(c *Cache) error { return c.MarkTagsStale(ctx, "t") },
	} {
		t.Run(name, func(t *testing.T) {
			withLag(t, func(t *testing.T, editor, reader *Cache) {
				Serves(t, reader, "k", tagged("old", "t"), "old", cached.Loaded)
				require.NoError(t, mark(editor))
				pass(time.Second)
				Serves(t, reader, "k", tagged("still old", "t"), "old", cached.Stale)
				pass(time.Second - time.Millisecond)
				Serves(t, reader, "k", Failure(ErrOrigin), "still old", cached.Fresh)
				pass(time.Millisecond)
				Serves(t, reader, "k", tagged("new", "t"), "still old", cached.Stale)
				pass(time.Hour)
				Serves(t, reader, "k", Failure(ErrOrigin), "new", cached.Fresh)
			})
		})
	}
}

func TestNotFoundAfterAnInsertEndsWithTheLag(t *testing.T) {
	withLag(t, func(t *testing.T, editor, reader *Cache) {
		require.NoError(t, editor.Unset(t.Context(), "k"))
		Ask(t.Context(), reader, "k", Failure(cached.ErrNotFound)).Ends(t, cached.ErrNotFound)
		Ask(t.Context(), reader, "k", Value("unused")).Ends(t, cached.ErrNotFound)
		pass(replicaLag)
		Serves(t, reader, "k", Value("new"), "new", cached.Loaded)
	})
}

func TestALoadThatOutlastsTheLagServesOnlyThoseWhoCameInTime(t *testing.T) {
	withLag(t, func(t *testing.T, editor, reader *Cache) {
		require.NoError(t, editor.Unset(t.Context(), "k"))
		origin := NewOrigin(t)
		first := Ask(t.Context(), reader, "k", origin.Produce)
		load := origin.Next()
		pass(time.Second)
		inTime := parked(t, Ask(t.Context(), reader, "k", origin.Produce))
		pass(time.Second)
		late := parked(t, Ask(t.Context(), reader, "k", Value("new")))
		load.Return("old")
		first.Returns(t, "old", cached.Loaded)
		inTime.Returns(t, "old", cached.Shared)
		late.Returns(t, "new", cached.Loaded)
	})
}

func TestAPageEndsWithItsLaggingPrice(t *testing.T) {
	withLag(t, func(t *testing.T, editor, reader *Cache) {
		pages := New(t, cached.Options{URL: "memory://", StaleIfError: time.Hour})
		require.NoError(t, editor.Unset(t.Context(), "price"))
		Serves(t, pages, "by a load", pageOf(reader, Value("old")), "page old", cached.Loaded)
		Serves(t, pages, "by a hit", pageOf(editor, Value("unused")), "page old", cached.Loaded)
		require.NoError(t, reader.SetMode(cached.ModeOff))
		Serves(t, pages, "while off", pageOf(reader, Value("old")), "page old", cached.Loaded)
		pass(replicaLag)
		Ask(t.Context(), pages, "while off", Failure(ErrOrigin)).Ends(t, ErrOrigin)
		Ask(t.Context(), pages, "by a load", Failure(ErrOrigin)).Ends(t, ErrOrigin)
		Ask(t.Context(), pages, "by a hit", Failure(ErrOrigin)).Ends(t, ErrOrigin)
	})
}

func TestAnEntryThatLacksATagIsDistrustedForTheLag(t *testing.T) {
	withLag(t, func(t *testing.T, editor, reader *Cache) {
		require.NoError(t, editor.InvalidateTags(t.Context(), "t"))
		pass(time.Second)
		Serves(t, reader, "k", Value("old"), "old", cached.Loaded)
		pass(time.Second)
		Serves(t, reader, "k", Value("new"), "new", cached.Loaded, cached.Tags("t"))
	})
}

func TestTheLagHoldsInAMemoryTooSmallForItsRecords(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := New(t, cached.Options{URL: "memory://?max_entries=2", ReplicaLag: replicaLag})
		require.NoError(t, c.UnsetMany(t.Context(), "k", "a", "b", "c", "d", "e"))
		Serves(t, c, "k", Value("old"), "old", cached.Loaded)
		pass(replicaLag)
		Holds(t, c, "k", "")
	})
}

func TestStandbyKnowsOfThisProcesssLaggingWrites(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		opts := production(spy)
		opts.ReplicaLag = replicaLag
		c := New(t, opts)
		require.NoError(t, c.Unset(t.Context(), "removed"))
		require.NoError(t, c.InvalidateTags(t.Context(), "t"))
		takeDown(t, spy, c)
		Serves(t, c, "removed", Value("old"), "old", cached.Loaded)
		Serves(t, c, "tagged", tagged("old", "t"), "old", cached.Loaded)
		Serves(t, c, "untouched", Value("v"), "v", cached.Loaded)
		pass(replicaLag)
		Serves(t, c, "removed", Value("new"), "new", cached.Loaded)
		Serves(t, c, "tagged", Value("new"), "new", cached.Loaded)
		Serves(t, c, "untouched", Value("unused"), "v", cached.Fresh)
	})
}

func TestARemovalWhoseRecordFailsIsMadeAndRepeated(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		fleet := Fleet(t, 2, cached.Options{Backend: spy, ReplicaLag: replicaLag})
		Serves(t, fleet[0], "k", Value("old"), "old", cached.Loaded)
		spy.Fail(ErrBackend, OpSet)
		require.ErrorContains(t, fleet[0].Unset(t.Context(), "k"), "ReplicaLag")
		Holds(t, fleet[1], "k", "")
		spy.Fail(nil, OpSet)
		Serves(t, fleet[1], "k", Value("old"), "old", cached.Loaded)
		pass(replicaLag)
		Holds(t, fleet[1], "k", "")
	})
}

func TestGoldenRecordsOfTheLag(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		c := Open[string](t, "kittens", cached.Options{Backend: spy, ReplicaLag: replicaLag, StaleIfError: time.Hour})
		require.NoError(t, c.Unset(t.Context(), "tom"))
		require.NoError(t, c.MarkStale(t.Context(), "tim"))
		Serves(t, c, "tom", Value("Tom"), "Tom", cached.Loaded)
		Serves(t, c, "tim", Value("Tim"), "Tim", cached.Loaded)
		require.Equal(t, `{"b":946684802000,"x":946684802000,"w":946684800000,"l":"unset","d":"Tom"}`, spy.Raw("kittens:tom"))
		require.Equal(t, `{"b":946684802000,"w":946684800000,"l":"mark","d":"Tim"}`, spy.Raw("kittens:tim"))
		require.NoError(t, c.Clear(t.Context()))
		records := []string{":::kittens:unset:tom", ":::kittens:mark:tim", ":::kittens:clear"}
		for _, record := range records {
			require.Equal(t, "946684802000", spy.Raw(record))
		}
		pass(replicaLag)
		for _, record := range records {
			require.Empty(t, spy.Raw(record))
		}
	})
}
