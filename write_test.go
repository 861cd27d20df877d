package cached_test

import (
	"context"
	"errors"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	"github.com/cached/cached/backend"
	"github.com/cached/cached/codec"
	. "github.com/cached/cached/internal/cachetest"
	"github.com/cached/cached/memory"
)

func TestUnsetOrClearDuringLoadWins(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		c, origin := New(t, opts), NewOrigin(t)
		for _, write := range []func(context.Context) error{c.Clear, func(ctx context.Context) error { return c.Unset(ctx, "key") }} {
			first := parked(t, Ask(t.Context(), c, "key", origin.Produce))
			waiter := parked(t, Ask(t.Context(), c, "key", origin.Produce))
			require.NoError(t, write(t.Context()))
			origin.Next().Return("old")
			first.Returns(t, "old", cached.Loaded)
			waiter.Returns(t, "old", cached.Shared)
			Holds(t, c, "key", "")
		}
	})
}

func TestSetDuringRefreshWins(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		c, origin := withStale(t, opts, "key"), NewOrigin(t)
		Serves(t, c, "key", origin.Produce, "old", cached.Stale)
		refresh := origin.Next()
		Set(t, c, "key", "set")
		refresh.Return("refreshed")
		synctest.Wait()
		Holds(t, c, "key", "set")
	})
}

func TestWritesWaitForAWriteBackOnTheWire(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		c, ctx := New(t, cached.Options{Backend: spy}), t.Context()
		for _, write := range []func() error{func() error { return c.Unset(ctx, "key") }, func() error { return c.Clear(ctx) }} {
			writeBack := spy.PauseBefore(OpSet)
			Ask(ctx, c, "key", Value("old"))
			writeBack.Reached()
			call := parked(t, Go(write))
			writeBack.Release()
			call.Ends(t, nil)
			Holds(t, c, "key", "")
		}
	})
}

func TestLoadThatEndsDuringAWriteIsNotStored(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		c, origin := New(t, cached.Options{Backend: spy}), NewOrigin(t)
		early := parked(t, Ask(t.Context(), c, "key", origin.Produce))
		reply := spy.PauseAfter(OpSet)
		set := parked(t, Go(func() error { return c.Set(t.Context(), "key", "set") }))
		origin.Next().Return("old")
		early.Returns(t, "old", cached.Loaded)
		reply.Release()
		set.Ends(t, nil)
		Holds(t, c, "key", "set")
	})
}

func TestWriteThatWaitsForAWriteBackEndsWithItsContext(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		c := New(t, cached.Options{Backend: spy})
		spy.PauseBefore(OpSet)
		parked(t, Ask(t.Context(), c, "key", Value("old")))
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		require.ErrorIs(t, c.Unset(ctx, "key"), context.DeadlineExceeded)
	})
}

func TestSetFuncAlwaysRunsAndStores(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		c := New(t, opts)
		Set(t, c, "key", "old")
		_, err := c.SetFunc(t.Context(), "key", Failure(ErrOrigin))
		require.ErrorIs(t, err, ErrOrigin)
		_, err = c.SetFunc(t.Context(), "key", func(context.Context) (string, error) { panic("boom") })
		require.ErrorAs(t, err, new(*cached.PanicError))
		Holds(t, c, "key", "old")

		value, err := c.SetFunc(t.Context(), "key", func(ctx context.Context) (string, error) {
			cached.Override(ctx, cached.Expire(time.Second))
			return "new", nil
		})
		require.NoError(t, err)
		assert.Equal(t, "new", value)
		Holds(t, c, "key", "new")
		pass(time.Second)
		Holds(t, c, "key", "")
	})
}

func TestSetFuncEndsWithItsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, origin := New(t, cached.Options{URL: "memory://"}), NewOrigin(t)
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		_, err := c.SetFunc(ctx, "key", origin.Produce)
		require.ErrorIs(t, err, context.DeadlineExceeded)
		require.Error(t, origin.Next().Ctx.Err())
	})
}

func TestValueThatIsTooLargeIsReturnedAndRemovesTheOlderOne(t *testing.T) {
	t.Parallel()
	huge := strings.Repeat("x", 64<<20+1)
	small := memory.Options{MaxBytes: 1000, Size: func(_ string, value any) int { return len(value.(string)) }}
	synctest.Test(t, func(t *testing.T) {
		for _, opts := range []cached.Options{
			{Backend: NewSpy(t), Codec: codec.Raw, CompressAbove: 1},
			{Backend: NewSpy(t), Codec: codec.Raw, Lease: time.Second},
			{Backend: newMemory(t, small)},
		} {
			c := withStale(t, opts, "set", "refreshed")
			require.ErrorIs(t, c.Set(t.Context(), "set", huge), cached.ErrTooLarge)
			Holds(t, c, "set", "")
			Serves(t, c, "refreshed", Value(huge), "old", cached.Stale)
			synctest.Wait()
			Holds(t, c, "refreshed", "")
			assert.Len(t, Ask(t.Context(), c, "loaded", Value(huge)).Ends(t, nil).Value, len(huge))
		}
	})
}

func TestValueThatCannotBeEncodedIsAnErrorAndRemovesTheOlderOne(t *testing.T) {
	c := Open[any](t, "kittens", cached.Options{Backend: NewSpy(t)})
	for cause, bad := range map[string]any{"unsupported type": func() {}, "panic: boom": bomb{}} {
		require.NoError(t, c.Set(t.Context(), "key", "old"))
		err := c.Set(t.Context(), "key", bad)
		require.ErrorContains(t, err, `cached: "kittens"`)
		require.ErrorContains(t, err, cause)
		assert.Empty(t, must(c.GetMany(t.Context(), []string{"key"})))
		_, err = c.GetOrElse(t.Context(), "other", Value(bad))
		require.NoError(t, err)
	}
}

type bomb struct{}

func (bomb) MarshalJSON() ([]byte, error) { panic("boom") }

// fourMethods hides every optional capability.
type fourMethods struct{ backend.Backend }

func TestFourMethodsServeAllButLeaseAndClear(t *testing.T) {
	opts := cached.Options{Backend: fourMethods{NewSpy(t)}, Near: near}
	CheckBehaviour(t, opts)
	require.ErrorIs(t, New(t, opts).Clear(t.Context()), errors.ErrUnsupported)
	require.ErrorIs(t, New(t, opts).MarkStale(t.Context(), "key"), errors.ErrUnsupported)
	require.ErrorIs(t, New(t, opts).MarkTagsStale(t.Context(), "tag"), errors.ErrUnsupported)
	_, err := cached.New[string]("kittens", cached.Options{Backend: opts.Backend, Lease: time.Second})
	require.ErrorIs(t, err, errors.ErrUnsupported)
	require.ErrorContains(t, err, "Lease")
}

func TestNoopStoresNothing(t *testing.T) {
	c := New(t, cached.Options{Tags: []string{"tag"}, Lease: time.Second})
	Set(t, c, "key", "v")
	Holds(t, c, "key", "")
	Serves(t, c, "key", Value("v"), "v", cached.Loaded)
	Serves(t, c, "key", Value("w"), "w", cached.Loaded)
	assert.Len(t, AskMany(t.Context(), c, Echo, "a", "b").Ends(t, nil).Values, 2)
	require.NoError(t, errors.Join(c.Unset(t.Context(), "key"), c.InvalidateTags(t.Context(), "tag"), c.Clear(t.Context())))
}

func TestBulkWritesBeatLoadsAndSendOneNearMessage(t *testing.T) {
	t.Parallel()
	nearPair(t, func(t *testing.T, spy *Spy, a, b *Cache) {
		origin, keys := NewOrigin(t), Numbers(2000)
		for _, write := range []func() error{
			func() error { return a.UnsetMany(t.Context(), keys...) },
			func() error { return a.SetMany(t.Context(), must(Echo(t.Context(), keys))) },
		} {
			early, messages := parked(t, Ask(t.Context(), a, "7", origin.Produce)), spy.Count(OpPublish)
			require.NoError(t, write())
			origin.Next().Return("old")
			early.Returns(t, "old", cached.Loaded)
			assert.Equal(t, messages+1, spy.Count(OpPublish))
			holdsNear(t, spy, b, "old")
		}
		assert.Equal(t, must(Echo(t.Context(), keys)), must(b.GetMany(t.Context(), keys)))
	})
}

// endsOnceAsked is a context that ends just after the first look at it.
type endsOnceAsked struct {
	context.Context
	cancel func()
}

func (c endsOnceAsked) Err() error {
	defer c.cancel()
	return c.Context.Err()
}

func TestTaggedSetWhoseContextEndsMidwayLeavesNoOlderValue(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		c := New(t, opts)
		Set(t, c, "key", "old")
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		require.ErrorIs(t, c.Set(endsOnceAsked{ctx, cancel}, "key", "new", cached.Tags("tag")), context.Canceled)
		Holds(t, c, "key", "")
	})
}
