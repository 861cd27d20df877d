package cached_test

import (
	"context"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	. "github.com/cached/cached/internal/cachetest"
)

func TestDeadlinesHoldToTheMillisecond(t *testing.T) {
	for _, unit := range []time.Duration{time.Millisecond, time.Second, 5 * 365 * 24 * time.Hour} {
		synctest.Test(t, func(t *testing.T) {
			for _, b := range []cached.Options{{URL: "memory://?cleanup_interval=100000h"}, {Backend: undying{NewSpy(t)}}} {
				b.FreshFor, b.Expire = unit, 2*unit
				c, start := New(t, b), time.Now()
				Set(t, c, "key", "v")
				pass(unit - time.Millisecond)
				call := Ask(t.Context(), c, "key", Failure(ErrOrigin))
				call.Returns(t, "v", cached.Fresh)
				assert.WithinDuration(t, start.Add(unit), call.Info.FreshUntil, 0)
				pass(time.Millisecond)
				Serves(t, c, "key", Failure(ErrOrigin), "v", cached.Stale)
				pass(unit - time.Millisecond)
				Holds(t, c, "key", "v")
				pass(time.Millisecond)
				Holds(t, c, "key", "")
				Serves(t, c, "key", Value("new"), "new", cached.Loaded)
			}
		})
	}
}

// undying keeps entries past their time, as a server with a coarse clock does.
type undying struct{ *Spy }

func (u undying) Set(ctx context.Context, key string, value []byte, _ time.Duration) error {
	return u.Spy.Set(ctx, key, value, 0)
}

func TestGetReturnsStaleAndStartsNothing(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		c := New(t, opts)
		Set(t, c, "key", "v", cached.FreshFor(time.Second))
		pass(time.Second)
		Holds(t, c, "key", "v")
		synctest.Wait()
		assert.EqualValues(t, 1, c.Stats().StaleHits)
		assert.Zero(t, c.Stats().Refreshes+c.Stats().Loads)
	})
}

func TestBackendFailureIsAMissOnlyToGetOrElse(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		var logs Logs
		c := New(t, cached.Options{Backend: spy, Logger: logs.Logger()})
		spy.Fail(ErrBackend, OpGet, OpSet, OpDelete)
		Serves(t, c, "key", Value("v"), "v", cached.Loaded)
		assert.EqualValues(t, 2, c.Stats().BackendErrors)
		assert.Equal(t, 1, logs.Count("read failed"))
		assert.Equal(t, 1, logs.Count("write-back failed"))

		_, _, err := c.Get(t.Context(), "key")
		require.ErrorIs(t, err, ErrBackend)
		require.ErrorContains(t, err, c.Name())
		_, err = c.GetMany(t.Context(), []string{"a", "b"})
		require.ErrorIs(t, err, ErrBackend)
		require.ErrorIs(t, c.Set(t.Context(), "key", "v"), ErrBackend)
		require.ErrorIs(t, c.Unset(t.Context(), "key"), ErrBackend)
	})
}

func TestSwallowedErrorsAreLoggedOnceAMinute(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		var logs Logs
		c := New(t, cached.Options{Backend: spy, Logger: logs.Logger()})
		spy.Fail(ErrBackend, OpSet)
		for range 61 {
			Serves(t, c, "key", Value("v"), "v", cached.Loaded)
			pass(time.Second)
		}
		assert.Equal(t, 2, logs.Count("write-back failed"))
		assert.Equal(t, 1, logs.Count("suppressed=59"))
	})
}

func TestCorruptEntryIsAMissAndIsReplaced(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		for _, lease := range []time.Duration{0, time.Second} {
			c := New(t, cached.Options{Backend: spy, Lease: lease})
			for _, corrupt := range []string{"", "junk", `{"b":0,"d":7}`, `{"b":0,"d":"cut`, "\xc1\x01"} {
				spy.Plant(c.Name()+":key", corrupt)
				_, _, err := c.Get(t.Context(), "key")
				require.ErrorContains(t, err, "corrupt entry")
				Serves(t, c, "key", Value("v"), "v", cached.Loaded)
				Holds(t, c, "key", "v")
			}
		}
	})
}

func TestEndedContextIsAnErrorAndStartsNothing(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		c, origin := New(t, opts), NewOrigin(t)
		ctx, cancel := context.WithCancel(t.Context())
		cancel()
		Ask(ctx, c, "key", origin.Produce).Ends(t, context.Canceled)
		require.ErrorIs(t, c.Set(ctx, "key", "v"), context.Canceled)
		synctest.Wait()
		assert.Zero(t, origin.Calls())
		Holds(t, c, "key", "")
	})
}

func TestFreshHitAllocatesNothing(t *testing.T) {
	for name, opts := range map[string]cached.Options{
		"memory":      {URL: "memory://"},
		"memory tags": {URL: "memory://", Tags: []string{"tag"}},
		"near":        {Backend: NewSpy(t), Near: near},
		"near tags":   {Backend: NewSpy(t), Near: near, Tags: []string{"tag"}},
	} {
		t.Run(name, func(t *testing.T) {
			opts.FreshFor, opts.Expire, opts.Timeout = time.Hour, time.Hour, time.Minute
			c, ctx, produce := New(t, opts), t.Context(), Value("v")
			Set(t, c, "key", "v")
			Holds(t, c, "key", "v")
			assert.Zero(t, testing.AllocsPerRun(1000, func() { _, _ = c.GetOrElse(ctx, "key", produce) }))
			assert.Zero(t, testing.AllocsPerRun(1000, func() { _, _ = c.GetOrElse(ctx, "key", produce, cached.Expire(time.Hour)) }))
			assert.Zero(t, c.Stats().Misses)
		})
	}
}

func TestJitterOnlyShortens(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := New(t, cached.Options{URL: "memory://", FreshFor: 100 * time.Second, Expire: 200 * time.Second, Jitter: 0.2})
		lives := map[time.Duration]bool{}
		for _, key := range Numbers(200) {
			life := time.Until(Ask(t.Context(), c, key, Value("v")).Ends(t, nil).Info.FreshUntil)
			require.InDelta(t, 90, life.Seconds(), 10)
			lives[life] = true
		}
		assert.Greater(t, len(lives), 100)
		for wait, want := range []int{200, 0} {
			pass([]time.Duration{159 * time.Second, 41 * time.Second}[wait])
			values, err := c.GetMany(t.Context(), Numbers(200))
			require.NoError(t, err)
			assert.Len(t, values, want)
		}
	})
}

func TestStaleIfErrorCoversEveryFailureButNotFound(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.Expire, opts.StaleIfError, opts.LoadTimeout, opts.Hold.Max, opts.RetryAfter = time.Second, time.Minute, time.Second, -1, -1
		c, origin := New(t, opts), NewOrigin(t)
		Set(t, c, "key", "old")
		Set(t, c, "gone", "old")
		pass(time.Second)
		Holds(t, c, "key", "")

		covers := func(call *Call, err error) {
			t.Helper()
			call.Returns(t, "old", cached.Fallback)
			require.ErrorIs(t, call.Info.LoadErr, err)
		}
		covers(Ask(t.Context(), c, "key", Failure(ErrOrigin)), ErrOrigin)
		hung := parked(t, Ask(t.Context(), c, "key", origin.Produce))
		covers(Ask(t.Context(), c, "key", origin.Produce), cached.ErrHoldFull)
		covers(hung, cached.ErrTimeout)
		synctest.Wait()
		Serves(t, c, "key", func(context.Context) (string, error) { panic("boom") }, "old", cached.Fallback)

		Ask(t.Context(), c, "gone", Failure(fmt.Errorf("no row: %w", cached.ErrNotFound))).Ends(t, cached.ErrNotFound)
		Ask(t.Context(), c, "gone", Failure(ErrOrigin)).Ends(t, ErrOrigin)
		pass(time.Minute)
		Ask(t.Context(), c, "key", Failure(ErrOrigin)).Ends(t, ErrOrigin)
	})
}

func TestNotFoundIsRememberedForItsTimeOnly(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		forgetful := New(t, opts)
		Ask(t.Context(), forgetful, "key", Failure(cached.ErrNotFound)).Ends(t, cached.ErrNotFound)
		Serves(t, forgetful, "key", Value("v"), "v", cached.Loaded)

		opts.NotFoundFor, opts.StaleIfError = time.Second, time.Hour
		c := New(t, opts)
		Ask(t.Context(), c, "key", Failure(cached.ErrNotFound)).Ends(t, cached.ErrNotFound)
		pass(time.Second - time.Millisecond)
		Ask(t.Context(), c, "key", Value("v")).Ends(t, cached.ErrNotFound)
		pass(time.Millisecond)
		Ask(t.Context(), c, "key", Failure(ErrOrigin)).Ends(t, ErrOrigin)
		Serves(t, c, "key", Value("v"), "v", cached.Loaded)
	})
}
