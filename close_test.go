package cached_test

import (
	"context"
	"crypto/rand"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	"github.com/cached/cached/backend"
	. "github.com/cached/cached/internal/cachetest"
)

func TestCloseCancelsLoadsAndReleasesWaiters(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		c, origin, ctx := withStale(t, opts, "stale"), NewOrigin(t), t.Context()
		Serves(t, c, "stale", origin.Produce, "old", cached.Stale)
		calls := []*Call{
			parked(t, Ask(ctx, c, "key", origin.Produce)),
			parked(t, Ask(ctx, c, "key", origin.Produce)),
			parked(t, AskMany(ctx, c, origin.ProduceMany, "key", "other")),
		}
		start := time.Now()
		require.NoError(t, c.Close())
		require.NoError(t, c.Close())
		assert.Zero(t, time.Since(start))
		for _, call := range calls {
			call.Ends(t, cached.ErrClosed)
			require.ErrorIs(t, origin.Next().Ctx.Err(), context.Canceled)
		}

		_, _, getErr := c.Get(ctx, "stale")
		_, manyErr := c.GetMany(ctx, nil)
		_, loadErr := c.GetOrElse(ctx, "stale", Value("v"))
		for _, err := range []error{getErr, manyErr, loadErr, c.Set(ctx, "key", "v"), c.Unset(ctx, "key"), c.Clear(ctx), c.InvalidateTags(ctx), c.SetDefaults()} {
			require.ErrorIs(t, err, cached.ErrClosed)
		}
	})
}

func TestCloseReleasesACallerOfAFrozenBackend(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		c, origin := New(t, cached.Options{Backend: spy}), NewOrigin(t)
		spy.PauseBefore(OpGet)
		call := parked(t, Ask(t.Context(), c, "key", origin.Produce))
		require.NoError(t, c.Close())
		call.Ends(t, cached.ErrClosed)
		assert.Zero(t, origin.Calls())
	})
}

type closeCounter struct {
	backend.Backend
	closes atomic.Int32
}

func (c *closeCounter) Close() error {
	c.closes.Add(1)
	return nil
}

func TestCacheClosesOnlyWhatItOpened(t *testing.T) {
	b, scheme := &closeCounter{Backend: NewSpy(t)}, "x"+rand.Text()
	backend.Register(scheme, func(string) (backend.Backend, error) { return b, nil })
	require.NoError(t, New(t, cached.Options{Backend: b}).Close())
	assert.Zero(t, b.closes.Load())
	c := New(t, cached.Options{URL: scheme + "://"})
	require.NoError(t, c.Close())
	require.NoError(t, c.Close())
	assert.EqualValues(t, 1, b.closes.Load())
}

func TestMemoryCacheNeedsNoCloseInABubble(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, err := cached.New[string]("kittens", cached.Options{URL: "memory://", Expire: time.Hour})
		require.NoError(t, err)
		Set(t, c, "key", "v")
		pass(time.Hour)
		Holds(t, c, "key", "")
	})
}
