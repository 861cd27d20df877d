package cached_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	. "github.com/cached/cached/internal/cachetest"
)

func appending(ctx context.Context) (string, error) {
	previous, _ := cached.Previous[string](ctx)
	return previous + "+", nil
}

func TestPreviousIsNotAValueThatAnotherInstanceInvalidatedAfterTheRead(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.Tags, opts.StaleIfError, opts.RetryAfter, opts.Hold.OwnError = []string{"tag"}, time.Hour, -1, true
		fleet, origin, down := Fleet(t, 2, opts), NewOrigin(t), errors.New("down")
		Set(t, fleet[0], "key", "old", cached.Expire(time.Second))
		pass(2 * time.Second)
		first := parked(t, Ask(t.Context(), fleet[0], "key", origin.Produce))
		second := parked(t, Ask(t.Context(), fleet[0], "key", appending))
		require.NoError(t, fleet[1].InvalidateTags(t.Context(), "tag"))
		origin.Next().Fail(down)
		Receive(t, first.Done)
		assert.Equal(t, opts.Near.MaxEntries > 0, errors.Is(first.Err, down), "an eviction takes the fallback away")
		second.Returns(t, "+", cached.Loaded)
	})
}

func TestPreviousIsTheValueBeingReplacedButNeverAnInvalidatedOne(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.StaleIfError = time.Hour
		c, origin, ctx := New(t, opts), NewOrigin(t), t.Context()
		nothing, unset := func() error { return nil }, func() error { return c.Unset(ctx, "key") }
		invalidate := func() error { return c.InvalidateTags(ctx, "tag") }
		for _, life := range []cached.Option{cached.FreshFor(time.Second), cached.Expire(time.Second)} {
			for _, step := range []struct {
				before, during func() error
				want           string
			}{{nothing, nothing, "old"}, {invalidate, nothing, ""}, {nothing, invalidate, ""}, {nothing, unset, ""}} {
				Set(t, c, "key", "old", life, cached.Tags("tag"))
				pass(time.Second)
				require.NoError(t, step.before())
				call, load := Ask(ctx, c, "key", origin.Produce), origin.Next()
				require.NoError(t, step.during())
				got, found := cached.Previous[string](load.Ctx)
				assert.Equal(t, []any{step.want, step.want != ""}, []any{got, found})
				_, found = cached.Previous[int](load.Ctx)
				assert.False(t, found)
				load.Return("new")
				call.Ends(t, nil)
				pass(0)
			}
		}
	})
}

func TestPreviousOfALoadThatHasEndedIsNoRemovedValue(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.StaleIfError, opts.LoadTimeout = time.Hour, time.Second
		c, origin := New(t, opts), NewOrigin(t)
		Set(t, c, "key", "old", cached.Expire(time.Second))
		pass(time.Second)
		call := Ask(t.Context(), c, "key", origin.Produce)
		load := origin.Next()
		call.Returns(t, "old", cached.Fallback)
		require.NoError(t, c.Unset(t.Context(), "key"))
		_, found := cached.Previous[string](load.Ctx)
		assert.False(t, found)
	})
}
