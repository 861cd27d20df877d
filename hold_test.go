package cached_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/cached/cached"
	. "github.com/cached/cached/internal/cachetest"
)

func TestHoldMatchesItsModel(t *testing.T) {
	t.Parallel()
	t.Run("noop", func(t *testing.T) { CheckHold(t, cached.Options{}) })
	t.Run("live", func(t *testing.T) { CheckHold(t, cached.Options{URL: "memory://"}) })
	t.Run("bytes", func(t *testing.T) { CheckHold(t, cached.Options{Backend: NewSpy(t)}) })
}

func TestStaleHitsNeverQueue(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.Hold = cached.Hold{Max: -1, Fetches: 3}
		c, origin := withStale(t, opts, "key"), NewOrigin(t)
		for range 10 {
			Serves(t, c, "key", origin.Produce, "old", cached.Stale)
			synctest.Wait()
		}
		assert.Equal(t, 1, origin.Calls())
	})
}

func TestLoadTimeoutBoundsAWaitAcrossProducers(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.Hold, opts.LoadTimeout = cached.Hold{OwnError: true}, 10*time.Second
		c, origin, start := New(t, opts), NewOrigin(t), time.Now()
		first := parked(t, Ask(t.Context(), c, "key", origin.Produce))
		second := parked(t, Ask(t.Context(), c, "key", origin.Produce))
		pass(9 * time.Second)
		origin.Next().Fail(ErrOrigin)
		first.Ends(t, ErrOrigin)
		second.Ends(t, cached.ErrTimeout)
		assert.Equal(t, 10*time.Second, time.Since(start))
		assert.Equal(t, 2, origin.Calls())
	})
}

func TestProducersOfOneKeyShareItsLease(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		fleet, origin := Fleet(t, 2, cached.Options{Backend: spy, Lease: time.Second, Hold: cached.Hold{Fetches: 2}}), NewOrigin(t)
		first := parked(t, Ask(t.Context(), fleet[0], "key", origin.Produce))
		second := parked(t, Ask(t.Context(), fleet[0], "key", origin.Produce))
		elsewhere := parked(t, Ask(t.Context(), fleet[1], "key", origin.Produce))
		origin.Next().Fail(ErrOrigin)
		first.Ends(t, ErrOrigin)
		pass(5 * time.Second)
		assert.Equal(t, 2, origin.Calls())
		origin.Next().Return("v")
		second.Returns(t, "v", cached.Loaded)
		elsewhere.Returns(t, "v", cached.Shared)
	})
}
