package cached_test

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	. "github.com/cached/cached/internal/cachetest"
)

func shutDown(ctx context.Context, c *Cache) *Call {
	return Go(func() error { return c.Shutdown(ctx) })
}

func TestShutdownLetsWorkUnderWayBeStored(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.MaxLoads = 2
		fleet, origin := Fleet(t, 2, opts), NewOrigin(t)
		c := fleet[0]
		require.NoError(t, c.SetMany(t.Context(), map[string]string{"stale": "old", "later": "old"}, cached.FreshFor(time.Second)))
		pass(time.Second)
		Serves(t, c, "stale", origin.Produce, "old", cached.Stale)
		refresh := origin.Next()
		set := Go(func() error {
			_, err := c.SetFunc(t.Context(), "set", origin.Produce)
			return err
		})
		setter := origin.Next()
		queued := parked(t, Ask(t.Context(), c, "queued", origin.Produce))

		shutdown := parked(t, shutDown(t.Context(), c))
		Serves(t, c, "later", origin.Produce, "old", cached.Stale)
		afterwards := parked(t, Ask(t.Context(), c, "afterwards", hang[string]))
		setter.Return("new")
		origin.Next().Return("new")
		parked(t, shutdown)
		refresh.Return("new")

		shutdown.Ends(t, nil)
		set.Ends(t, nil)
		queued.Returns(t, "new", cached.Loaded)
		afterwards.Ends(t, cached.ErrClosed)
		for _, key := range []string{"stale", "set", "queued"} {
			Holds(t, fleet[1], key, "new")
		}
		require.Equal(t, 3, origin.Calls())
		require.NoError(t, c.Shutdown(t.Context()))
	})
}

func TestShutdownClosesWhenItsContextEnds(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		c := New(t, opts)
		call := parked(t, Ask(t.Context(), c, "k", hang[string]))
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		shutDown(ctx, c).Ends(t, context.DeadlineExceeded)
		call.Ends(t, cached.ErrClosed)
	})
}

func TestShutdownWaitsForAHungProducerOnlyUntilLoadTimeout(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.LoadTimeout = time.Second
		c := New(t, opts)
		call := parked(t, Ask(t.Context(), c, "k", NewOrigin(t).Produce))
		shutDown(t.Context(), c).Ends(t, nil)
		call.Ends(t, cached.ErrTimeout)
	})
}

func TestShutdownWaitsForACallThatIsStillReading(t *testing.T) {
	for name, call := range map[string]func(*Cache) *Call{
		"GetOrElse": func(c *Cache) *Call { return Ask(context.Background(), c, "k", Value("v")) },
		"Set":       func(c *Cache) *Call { return Go(func() error { return c.Set(context.Background(), "k", "v") }) },
	} {
		t.Run(name, func(t *testing.T) {
			spied(t, func(t *testing.T, spy *Spy) {
				fleet := Fleet(t, 2, cached.Options{Backend: spy, Tags: []string{"t"}})
				read := spy.PauseBefore(OpGet)
				underWay := call(fleet[0])
				read.Reached()
				shutdown := parked(t, shutDown(t.Context(), fleet[0]))
				read.Release()
				underWay.Ends(t, nil)
				shutdown.Ends(t, nil)
				Holds(t, fleet[1], "k", "v")
			})
		})
	}
}

func TestShutdownWaitsForARepeat(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		fleet := Fleet(t, 2, cached.Options{Backend: spy})
		Set(t, fleet[0], "k", "v")
		spy.Fail(ErrBackend, OpDelete)
		require.ErrorIs(t, fleet[0].Unset(t.Context(), "k"), ErrBackend)
		shutdown := shutDown(t.Context(), fleet[0])
		pass(2 * time.Second)
		parked(t, shutdown)
		spy.Fail(nil, OpDelete)
		shutdown.Ends(t, nil)
		Holds(t, fleet[1], "k", "")
	})
}
