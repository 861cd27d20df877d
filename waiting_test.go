package cached_test

// These are writes that come after a caller's read, and before its producer starts.

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	. "github.com/cached/cached/internal/cachetest"
)

func TestSetWinsOverAWaitingLoadThatCannotReadItsKeyAgain(t *testing.T) {
	for _, why := range []string{"its first read timed out", "its second read fails"} {
		for _, waitsFor := range []string{"room", "company", "company and then room"} {
			t.Run(why+", and it waits for "+waitsFor, func(t *testing.T) {
				spied(t, func(t *testing.T, spy *Spy) {
					c, origin := New(t, cached.Options{Backend: spy, MaxLoads: 1, Timeout: 100 * time.Millisecond}), NewOrigin(t)
					parked(t, Ask(t.Context(), c, "busy", origin.Produce))
					loader := cached.NewLoader(c, func(context.Context, string) (string, error) { return "loaded", nil })
					if waitsFor != "room" {
						loader = cached.NewBatchLoader(c, Echo, cached.Batch{Max: 2, Wait: 2 * time.Second})
					}
					if why == "its first read timed out" {
						spy.Delay(150 * time.Millisecond)
					}
					call := parked(t, loadOf(t.Context(), loader, "key"))
					spy.Delay(0)
					pass(time.Second)
					Set(t, c, "key", "set")
					if why == "its second read fails" {
						spy.Fail(ErrBackend, OpGet)
					}
					if waitsFor == "company and then room" {
						parked(t, loadOf(t.Context(), loader, "other"))
					}
					origin.Next().Return("done")
					call.Ends(t, nil)
					spy.Fail(nil, OpGet)
					pass(time.Second)
					Holds(t, c, "key", "set")
				})
			})
		}
	}
}

func TestSetWinsOverAPromotedCallerWhoseReadTimedOut(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		c, origin := New(t, cached.Options{Backend: spy, MaxLoads: 1, Timeout: 100 * time.Millisecond, Hold: cached.Hold{OwnError: true}}), NewOrigin(t)
		parked(t, Ask(t.Context(), c, "busy", origin.Produce))
		first := parked(t, Ask(t.Context(), c, "key", Value("first"), cached.LoadTimeout(2*time.Second)))
		spy.Delay(150 * time.Millisecond)
		second := parked(t, Ask(t.Context(), c, "key", Value("second")))
		spy.Delay(0)
		pass(time.Second)
		Set(t, c, "key", "set")
		first.Ends(t, cached.ErrTimeout)
		pass(time.Millisecond)
		origin.Next().Return("done")
		second.Ends(t, nil)
		pass(time.Second)
		Holds(t, c, "key", "set")
	})
}

func TestSetDuringAReadThatTimesOutWins(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		c := New(t, cached.Options{Backend: spy, Timeout: 100 * time.Millisecond})
		spy.Delay(150 * time.Millisecond)
		call := parked(t, Ask(t.Context(), c, "key", Value("loaded")))
		spy.Delay(0)
		pass(10 * time.Millisecond)
		Set(t, c, "key", "set")
		call.Ends(t, nil)
		pass(time.Second)
		Holds(t, c, "key", "set")
	})
}

func TestPreviousIsNoStandbyValueThatWasRemovedWhileItsCallerWaited(t *testing.T) {
	spied(t, func(t *testing.T, far *Spy) {
		own := NewSpy(t)
		c := New(t, cached.Options{Backend: twoServers{own, far}, Timeout: 100 * time.Millisecond, StandbyFor: time.Hour, StaleIfError: time.Hour})
		origin := NewOrigin(t)
		far.Fail(ErrBackend, OpGet, OpSet, OpDelete)
		for range 10 {
			_, _, _ = c.Get(t.Context(), "far")
		}
		own.Fail(ErrBackend, OpSet)
		Serves(t, c, "key", Value("revoked"), "revoked", cached.Loaded, cached.Expire(time.Second))
		own.Fail(nil, OpSet)
		pass(time.Second)
		own.Delay(150 * time.Millisecond)
		AskMany(t.Context(), c, origin.ProduceMany, "key")
		batch := origin.Next()
		var previous string
		call := Ask(t.Context(), c, "key", func(ctx context.Context) (string, error) {
			previous, _ = cached.Previous[string](ctx)
			return previous + "+more", nil
		})
		pass(200 * time.Millisecond)
		own.Delay(0)
		require.NoError(t, c.Unset(t.Context(), "key"))
		batch.ReturnMany(nil, nil)
		call.Ends(t, nil)
		pass(time.Second)
		assert.Empty(t, previous)
		got, _, _ := c.Get(t.Context(), "key")
		assert.NotContains(t, got, "revoked")
	})
}

func TestCallerWhoJoinedAGatheringRefreshKeepsItsTurnAfterAWrite(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.MaxLoads, opts.LoadTimeout = 1, 5*time.Second
		c, origin := New(t, opts), NewOrigin(t)
		Set(t, c, "key", "old", cached.FreshFor(time.Millisecond), cached.Expire(20*time.Millisecond))
		pass(time.Millisecond)
		loader := cached.NewBatchLoader(c, Echo, cached.Batch{Wait: 50 * time.Millisecond})
		loadOf(t.Context(), loader, "key").Ends(t, nil)
		parked(t, loadOf(t.Context(), loader, "other"))
		parked(t, Ask(t.Context(), c, "busy", origin.Produce))
		pass(30 * time.Millisecond)
		call := parked(t, loadOf(t.Context(), loader, "key"))
		pass(100 * time.Millisecond)
		parked(t, Ask(t.Context(), c, "younger", origin.Produce))
		require.NoError(t, c.Unset(t.Context(), "key"))
		origin.Next().Return("done")
		pass(time.Second)
		assert.False(t, call.Pending(), "a younger load took its turn")
		origin.Next().Return("done")
		pass(time.Second)
	})
}
