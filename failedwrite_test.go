package cached_test

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	. "github.com/cached/cached/internal/cachetest"
)

func TestNotFoundRemovesTheValueThoughTheServerRefusesOrIsAway(t *testing.T) {
	for name, failing := range map[string][]Op{"full": {OpSet, OpSwap}, "away": operations} {
		t.Run(name, func(t *testing.T) {
			inProduction(t, func(t *testing.T, spy *Spy, a, b *Cache) {
				Set(t, a, "key", "deleted", cached.FreshFor(time.Second))
				pass(time.Second)
				Serves(t, a, "key", func(context.Context) (string, error) {
					spy.Fail(ErrBackend, failing...)
					return "", cached.ErrNotFound
				}, "deleted", cached.Stale)
				pass(0)
				spy.Fail(nil, OpGet)
				Holds(t, a, "key", "")
				spy.Fail(nil, OpDelete)
				pass(time.Second)
				Holds(t, b, "key", "")
			})
		})
	}
}

func TestValueThatLandsLateIsRemoved(t *testing.T) {
	for _, lateBy := range []time.Duration{200 * time.Millisecond, 25 * time.Second} {
		for _, later := range []func(*Cache) error{
			func(c *Cache) error { return c.Set(context.Background(), "key", "second") },
			func(c *Cache) error { return c.Unset(context.Background(), "key") },
		} {
			inProduction(t, func(t *testing.T, spy *Spy, a, b *Cache) {
				warm(t, a, []string{"other"})
				first := spy.PauseBefore(OpSet)
				require.ErrorIs(t, a.Set(t.Context(), "key", "first"), cached.ErrTimeout)
				require.NoError(t, later(a))
				pass(lateBy)
				first.Release()
				pass(0)
				Holds(t, b, "key", "first")
				pass(time.Second)
				assert.Empty(t, spy.Raw(a.Name()+":key"))
				Holds(t, b, "key", "")
			})
		}
	}
}

func TestValueThatLandsLateIsNeverServedByItsWriter(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		c, writeBack := New(t, cached.Options{Backend: spy, Timeout: time.Second}), spy.PauseBefore(OpSet)
		Serves(t, c, "key", Value("old"), "old", cached.Loaded)
		Set(t, c, "key", "new")
		pass(time.Second)
		Holds(t, c, "key", "new")
		writeBack.Release()
		pass(0)
		Holds(t, c, "key", "")
	})
}

func TestFailedSetsCrowdOutNoRemoval(t *testing.T) {
	t.Parallel()
	spied(t, func(t *testing.T, spy *Spy) {
		c := New(t, cached.Options{Backend: spy})
		Set(t, c, "key", "old")
		ended, cancel := context.WithCancel(t.Context())
		cancel()
		require.Error(t, c.SetMany(ended, must(Echo(t.Context(), Numbers(50_001)))))
		require.Error(t, c.Unset(ended, "key"))
		assert.EqualValues(t, 1, c.Stats().DroppedRepeats)
		pass(time.Second)
		assert.Empty(t, spy.Raw(c.Name()+":key"))
	})
}

func TestWriteWaitsForTheRepeatOfItsOwnKeyAlone(t *testing.T) {
	t.Parallel()
	spied(t, func(t *testing.T, spy *Spy) {
		c := New(t, cached.Options{Backend: spy, Timeout: 100 * time.Millisecond})
		ended, cancel := context.WithCancel(t.Context())
		cancel()
		require.Error(t, c.UnsetMany(ended, Numbers(45_000)...))
		spy.Delay(time.Millisecond)
		pass(100 * time.Millisecond)
		for _, key := range Numbers(100) {
			start := time.Now()
			Set(t, c, key, "new")
			require.LessOrEqual(t, time.Since(start), 2*time.Millisecond)
		}
		pass(time.Minute)
		spy.Delay(0)
		assert.Len(t, must(c.GetMany(t.Context(), Numbers(100))), 100)
	})
}

func TestCrowdOfWritesOfOneKeyTakesTwoTripsAndTheLastWins(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		c, start := New(t, cached.Options{Backend: spy, Timeout: 100 * time.Millisecond}), time.Now()
		spy.Delay(40 * time.Millisecond)
		var calls []*Call
		for _, value := range Numbers(100) {
			calls = append(calls, parked(t, Go(func() error { return c.Set(t.Context(), "key", value) })))
		}
		for _, call := range calls {
			call.Ends(t, nil)
		}
		assert.Equal(t, 80*time.Millisecond, time.Since(start))
		Holds(t, c, "key", "99")
	})
}

func TestNoWriteTimesOutInMemory(t *testing.T) {
	c := New(t, cached.Options{URL: "memory://", Timeout: time.Nanosecond, Tags: []string{"tag"}})
	for range 100 {
		Set(t, c, "key", "v")
		require.NoError(t, c.MarkTagsStale(t.Context(), "other"))
		Holds(t, c, "key", "v")
		require.NoError(t, c.InvalidateTags(t.Context(), "tag"))
		Holds(t, c, "key", "")
	}
}

func TestCallerGetsNoFallbackThatWasRemovedWhileItWaited(t *testing.T) {
	for name, remove := range removals {
		t.Run(name, func(t *testing.T) {
			inProduction(t, func(t *testing.T, _ *Spy, a, _ *Cache) {
				origin := NewOrigin(t)
				Set(t, a, "key", "old", cached.Expire(time.Second), cached.Tags("tag"))
				pass(time.Second)
				call := parked(t, Ask(t.Context(), a, "key", origin.Produce))
				require.NoError(t, remove(t.Context(), a))
				pass(time.Second)
				parked(t, call)
				origin.Next().Fail(ErrOrigin)
				call.Ends(t, ErrOrigin)
			})
		})
	}
}

func TestBatchReturnsNoFallbackThatWasRemovedWhileItWaitedForOtherKeys(t *testing.T) {
	inProduction(t, func(t *testing.T, _ *Spy, a, _ *Cache) {
		origin := NewOrigin(t)
		Set(t, a, "key", "old", cached.Expire(time.Second))
		pass(time.Second)
		batch := AskMany(t.Context(), a, origin.ProduceMany, "key", "other")
		pass(time.Second)
		require.NoError(t, a.Unset(t.Context(), "key"))
		origin.Next().ReturnMany(values{"key": "superseded", "other": "v"}, nil)
		origin.Next().ReturnMany(values{"key": "new"}, nil)
		assert.Equal(t, values{"key": "new", "other": "v"}, batch.Ends(t, nil).Values)
	})
}

func TestSupersededLoadIsCancelledWithItsLastCaller(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.Tags = []string{"tag"}
		for _, remove := range removals {
			c, origin := New(t, opts), NewOrigin(t)
			ctx, leave := context.WithCancel(t.Context())
			parked(t, Ask(ctx, c, "key", origin.Produce))
			load := origin.Next()
			require.NoError(t, remove(t.Context(), c))
			pass(0)
			require.NoError(t, load.Ctx.Err())
			leave()
			pass(0)
			require.ErrorIs(t, load.Ctx.Err(), context.Canceled)
		}
	})
}

func TestNameThatIsTooLongFailsAloneInItsBatch(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		c, ctx, long := New(t, opts), t.Context(), strings.Repeat("k", 64<<10+1)
		holds := func(want values, errs ...error) {
			t.Helper()
			got, err := c.GetMany(ctx, []string{"a", long, "b"})
			assert.Equal(t, want, got)
			for _, err := range append(errs, err) {
				require.True(t, errors.Is(err, cached.ErrTooLarge), err)
			}
		}
		holds(values{"a": "A", "b": "B"}, c.SetMany(ctx, values{"a": "A", long: "L", "b": "B"}, cached.Tags("tag")))
		holds(values{"b": "B"}, c.UnsetMany(ctx, long, "a"))
		holds(values{}, c.InvalidateTags(ctx, long, "tag"))
		holds(values{"a": "v-a"}, AskMany(ctx, c, Echo, long, "a").Ends(t, cached.ErrTooLarge).Err)
	})
}

func TestInvalidationThatLandsLateDoesNotUndoALaterOne(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		c, first := New(t, cached.Options{Backend: spy, Timeout: time.Second}), spy.PauseBefore(OpSet)
		require.ErrorIs(t, c.InvalidateTags(t.Context(), "tag"), cached.ErrTimeout)
		pass(time.Second)
		Set(t, c, "key", "old")
		require.NoError(t, c.InvalidateTags(t.Context(), "tag"))
		first.Release()
		pass(time.Second)
		Serves(t, c, "key", Value("new"), "new", cached.Loaded, cached.Tags("tag"))
	})
}

func TestCloseLetsTheWritesUnderWayLandAndBeAnnounced(t *testing.T) {
	nearPair(t, func(t *testing.T, spy *Spy, a, b *Cache) {
		spy.Delay(30 * time.Millisecond)
		parked(t, Go(func() error { return a.Set(t.Context(), "key", "new") }))
		unset := parked(t, Go(func() error { return a.Unset(t.Context(), "key") }))
		require.NoError(t, a.Close())
		unset.Ends(t, nil)
		Holds(t, b, "key", "")
	})
}

func TestNotFoundRemovesAValueThatOnlyItsReaderMissed(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		c := New(t, cached.Options{Backend: spy, Expire: time.Hour})
		Set(t, c, "k", "old", cached.Expire(0))
		pass(2 * time.Hour) // Too old for a reader that names a tag which it lacks.
		spy.Fail(ErrBackend, OpSwap, OpSet)
		Ask(t.Context(), c, "k", Failure(cached.ErrNotFound), cached.Tags("t")).Ends(t, cached.ErrNotFound)
		Holds(t, c, "k", "")
	})
}
