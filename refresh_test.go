package cached_test

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/cached/cached"
	. "github.com/cached/cached/internal/cachetest"
)

// withStale returns a cache that holds "old", stale, under each key.
func withStale(t *testing.T, opts cached.Options, keys ...string) *Cache {
	c := New(t, opts)
	for _, key := range keys {
		Set(t, c, key, "old", cached.FreshFor(time.Millisecond))
	}
	pass(time.Millisecond)
	return c
}

func TestRefreshOutlivesItsCaller(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		c, origin := withStale(t, opts, "key"), NewOrigin(t)
		ctx, cancel := context.WithCancel(t.Context())
		Ask(ctx, c, "key", origin.Produce).Returns(t, "old", cached.Stale)
		cancel()
		load := origin.Next()
		synctest.Wait()
		assert.NoError(t, load.Ctx.Err())
		load.Return("new")
		synctest.Wait()
		Serves(t, c, "key", origin.Produce, "new", cached.Fresh)
	})
}

func TestFailedRefreshKeepsTheValueAndPauses(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		for retryAfter, want := range map[time.Duration]uint64{0: 3, 500 * time.Millisecond: 6, -1: 30} {
			opts.RetryAfter = retryAfter
			c := withStale(t, opts, "key")
			for range 30 {
				Serves(t, c, "key", Failure(ErrOrigin), "old", cached.Stale)
				pass(100 * time.Millisecond)
			}
			assert.Equal(t, want, c.Stats().Refreshes)
			assert.Equal(t, want, c.Stats().LoadErrors)
		}
	})
}

func TestSetEndsThePauseAfterAFailedRefresh(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.RetryAfter = time.Hour
		c := withStale(t, opts, "key")
		Serves(t, c, "key", Failure(ErrOrigin), "old", cached.Stale)
		synctest.Wait()
		Set(t, c, "key", "set", cached.FreshFor(time.Millisecond))
		pass(time.Millisecond)
		Serves(t, c, "key", Value("new"), "set", cached.Stale)
		synctest.Wait()
		Holds(t, c, "key", "new")
	})
}

func TestRefreshThatFindsNothingRemovesTheValue(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		c := withStale(t, opts, "key")
		Serves(t, c, "key", Failure(cached.ErrNotFound), "old", cached.Stale)
		synctest.Wait()
		Holds(t, c, "key", "")
	})
}

func TestPastMaxRefreshesStaleIsJustServed(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.MaxRefreshes = 2
		c, origin := withStale(t, opts, Numbers(5)...), NewOrigin(t)
		for _, key := range Numbers(5) {
			Serves(t, c, key, origin.Produce, "old", cached.Stale)
		}
		synctest.Wait()
		assert.Equal(t, 2, origin.Calls())
		origin.Next().Return("new")
		synctest.Wait()
		Serves(t, c, "4", origin.Produce, "old", cached.Stale)
		synctest.Wait()
		assert.Equal(t, 3, origin.Calls())
	})
}

func TestCallerOfAnExpiredKeyJoinsItsRefresh(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.Expire = time.Second
		c, origin := withStale(t, opts, "key"), NewOrigin(t)
		Serves(t, c, "key", origin.Produce, "old", cached.Stale)
		pass(time.Second)
		late := parked(t, Ask(t.Context(), c, "key", origin.Produce))
		origin.Next().Return("new")
		late.Returns(t, "new", cached.Shared)
		assert.Equal(t, 1, origin.Calls())
	})
}

func TestStaleReadFromBeforeARefreshStartsNoOther(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		c, origin := withStale(t, cached.Options{Backend: spy}, "key"), NewOrigin(t)
		reply := spy.PauseAfter(OpGet)
		slow := parked(t, Ask(t.Context(), c, "key", origin.Produce))
		Serves(t, c, "key", Value("new"), "old", cached.Stale)
		synctest.Wait()
		reply.Release()
		slow.Returns(t, "old", cached.Stale)
		synctest.Wait()
		assert.Zero(t, origin.Calls())
	})
}

func TestRefreshThatCannotBeStoredPauses(t *testing.T) {
	for _, tags := range [][]string{nil, {"unrecorded"}} {
		spied(t, func(t *testing.T, spy *Spy) {
			c := withStale(t, cached.Options{Backend: spy}, "key")
			spy.Fail(ErrBackend, OpSet, OpSwap)
			for range 20 {
				Serves(t, c, "key", Value("new"), "old", cached.Stale, cached.Tags(tags...))
				synctest.Wait()
			}
			assert.EqualValues(t, 1, c.Stats().Refreshes)
		})
	}
}

func TestEveryOneOfManyFailedRefreshesPauses(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		c, keys := New(t, cached.Options{URL: "memory://", FreshFor: time.Second, RetryAfter: time.Hour}), Numbers(50_000)
		AskMany(t.Context(), c, Echo, keys...).Ends(t, nil)
		for range 2 {
			pass(time.Second)
			AskMany(t.Context(), c, func(context.Context, []string) (values, error) { return nil, ErrOrigin }, keys...).Ends(t, nil)
		}
		synctest.Wait()
		assert.EqualValues(t, 1, c.Stats().Refreshes)
	})
}
