package cached_test

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	. "github.com/cached/cached/internal/cachetest"
)

// leased runs a test on two instances with a Lease of a second.
func leased(t *testing.T, opts cached.Options, run func(t *testing.T, spy *Spy, a, b *Cache, origin *Origin)) {
	spied(t, func(t *testing.T, spy *Spy) {
		opts.Backend, opts.Lease = spy, time.Second
		fleet := Fleet(t, 2, opts)
		run(t, spy, fleet[0], fleet[1], NewOrigin(t))
	})
}

func TestLeaseIsRenewedAndWaitersPollOncePerProcess(t *testing.T) {
	leased(t, cached.Options{}, func(t *testing.T, spy *Spy, a, b *Cache, origin *Origin) {
		holder := parked(t, Ask(t.Context(), a, "key", origin.Produce))
		var waiters []*Call
		for range 50 {
			waiters = append(waiters, parked(t, Ask(t.Context(), b, "key", origin.Produce)))
		}
		Holds(t, b, "key", "")
		assert.True(t, strings.HasPrefix(spy.Raw(a.Name()+":key"), `{"b":1,`), "Node must take a placeholder for stale")

		reads := spy.Count(OpGet)
		pass(10 * time.Second)
		assert.Less(t, spy.Count(OpGet)-reads, 60)
		origin.Next().Return("v")
		holder.Returns(t, "v", cached.Loaded)
		for _, waiter := range waiters {
			waiter.Returns(t, "v", cached.Shared)
		}
		assert.Equal(t, 1, origin.Calls())
		assert.Equal(t, `{"b":0,"w":946684810000,"g":10000,"d":"v"}`, spy.Raw(a.Name()+":key"))
	})
}

func TestClaimKeepsTheOldValueButNotForLonger(t *testing.T) {
	leased(t, cached.Options{FreshFor: time.Second, Expire: 5 * time.Second}, func(t *testing.T, _ *Spy, a, b *Cache, origin *Origin) {
		Set(t, a, "key", "old")
		pass(time.Second)
		for _, c := range []*Cache{a, b} {
			Serves(t, c, "key", origin.Produce, "old", cached.Stale)
			synctest.Wait()
		}
		pass(4*time.Second - time.Millisecond)
		Holds(t, b, "key", "old")
		pass(time.Millisecond)
		Holds(t, b, "key", "")
		origin.Next().Return("new")
		synctest.Wait()
		Holds(t, b, "key", "new")
		assert.Equal(t, 1, origin.Calls())
	})
}

func TestClaimOnNodesEntryKeepsItsBytesAndGetsExpire(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		c := Open[kitten](t, "kittens", cached.Options{Backend: spy, Lease: time.Second, Expire: time.Minute, LoadTimeout: time.Second})
		spy.Plant("kittens:key", `{"b":5,"d":{"Name":"Tom","toy":1}}`)
		_, err := c.GetOrElse(t.Context(), "key", hang[kitten])
		require.NoError(t, err)
		synctest.Wait()
		assert.Regexp(t, `^\{"b":5,"x":\d+,"c":"\w+","u":\d+,"d":\{"Name":"Tom","toy":1\}\}$`, spy.Raw("kittens:key"))
		pass(time.Minute)
		assert.Empty(t, spy.Raw("kittens:key"))
	})
}

func TestFailedOrTimedOutProducerReleasesItsLease(t *testing.T) {
	leased(t, cached.Options{}, func(t *testing.T, spy *Spy, a, _ *Cache, origin *Origin) {
		Ask(t.Context(), a, "key", Failure(ErrOrigin)).Ends(t, ErrOrigin)
		assert.Empty(t, spy.Raw(a.Name()+":key"))
		Ask(t.Context(), a, "key", origin.Produce, cached.LoadTimeout(time.Millisecond)).Ends(t, cached.ErrTimeout)
		synctest.Wait()
		assert.Empty(t, spy.Raw(a.Name()+":key"))
		parked(t, Ask(t.Context(), a, "key", origin.Produce))
		require.NoError(t, a.Close())
		assert.Empty(t, spy.Raw(a.Name()+":key"))
	})
}

func TestDeadHoldersLeaseLapses(t *testing.T) {
	leased(t, cached.Options{}, func(t *testing.T, spy *Spy, a, b *Cache, origin *Origin) {
		parked(t, Ask(t.Context(), a, "key", origin.Produce))
		spy.PauseBefore(OpSwap) // Its first renewal never arrives.
		start := time.Now()
		Serves(t, b, "key", Value("v"), "v", cached.Loaded)
		assert.InDelta(t, 1.125, time.Since(start).Seconds(), 0.125)
	})
}

func TestWriteInOneProcessBeatsALoadInAnother(t *testing.T) {
	leased(t, cached.Options{}, func(t *testing.T, spy *Spy, a, b *Cache, origin *Origin) {
		ctx := t.Context()
		for want, write := range map[string]func() error{
			"":    func() error { return b.Unset(ctx, "key") },
			"set": func() error { return b.Set(ctx, "key", "set") },
		} {
			require.NoError(t, b.Clear(ctx))
			early := parked(t, Ask(ctx, a, "key", origin.Produce))
			require.NoError(t, write())
			sets := spy.Count(OpSet)
			origin.Next().Return("old")
			early.Returns(t, "old", cached.Loaded)
			Holds(t, a, "key", want)
			assert.Equal(t, sets, spy.Count(OpSet), "a failed swap fell back to a plain write")
		}
	})
}

func TestLaterCallerDoesNotJoinALoadThatAnotherProcessBeat(t *testing.T) {
	leased(t, cached.Options{}, func(t *testing.T, _ *Spy, a, b *Cache, origin *Origin) {
		parked(t, Ask(t.Context(), a, "key", origin.Produce))
		require.NoError(t, b.Unset(t.Context(), "key"))
		Serves(t, a, "key", Value("new"), "new", cached.Loaded)
	})
}

func TestRenewalThatTimedOutButLandedKeepsTheLease(t *testing.T) {
	leased(t, cached.Options{Timeout: 10 * time.Millisecond}, func(t *testing.T, spy *Spy, a, b *Cache, origin *Origin) {
		call := parked(t, Ask(t.Context(), a, "key", origin.Produce))
		spy.PauseAfter(OpSwap)
		pass(400 * time.Millisecond)
		require.EqualValues(t, 1, a.Stats().Timeouts)
		origin.Next().Return("v")
		call.Returns(t, "v", cached.Loaded)
		Holds(t, b, "key", "v")
	})
}

func TestLeaseOrdersAWriteBackThatTimedOut(t *testing.T) {
	leased(t, cached.Options{Timeout: 10 * time.Millisecond}, func(t *testing.T, spy *Spy, a, _ *Cache, origin *Origin) {
		call := parked(t, Ask(t.Context(), a, "key", origin.Produce))
		writeBack := spy.PauseBefore(OpSwap)
		origin.Next().Return("old")
		call.Returns(t, "old", cached.Loaded)
		Set(t, a, "key", "set")
		writeBack.Release()
		synctest.Wait()
		Holds(t, a, "key", "set")
	})
}

func TestWithTheBackendDownEachProcessLoadsAndStoresNothing(t *testing.T) {
	for _, down := range []Op{OpGet, OpSwap} {
		leased(t, cached.Options{}, func(t *testing.T, spy *Spy, a, b *Cache, origin *Origin) {
			spy.Fail(ErrBackend, down)
			calls := []*Call{parked(t, Ask(t.Context(), a, "key", origin.Produce)), parked(t, Ask(t.Context(), b, "key", origin.Produce))}
			spy.Fail(nil, down)
			for _, call := range calls {
				origin.Next().Return("v")
				call.Returns(t, "v", cached.Loaded)
			}
			assert.Empty(t, spy.Raw(a.Name()+":key"))
		})
	}
}

func TestBatchesSplitTheirKeysByLease(t *testing.T) {
	leased(t, cached.Options{}, func(t *testing.T, _ *Spy, a, b *Cache, origin *Origin) {
		first := parked(t, AskMany(t.Context(), a, origin.ProduceMany, "x", "y"))
		second := parked(t, AskMany(t.Context(), b, origin.ProduceMany, "y", "z"))
		origin.Next().ReturnMany(values{"x": "X", "y": "Y"}, nil)
		rest := origin.Next()
		assert.Equal(t, []string{"z"}, rest.Keys)
		rest.ReturnMany(values{"z": "Z"}, nil)
		assert.Equal(t, values{"x": "X", "y": "Y"}, first.Ends(t, nil).Values)
		assert.Equal(t, values{"y": "Y", "z": "Z"}, second.Ends(t, nil).Values)
	})
}

func TestLaterCallerDoesNotJoinABeatenLoadWhileItReleasesItsLease(t *testing.T) {
	leased(t, cached.Options{}, func(t *testing.T, spy *Spy, a, b *Cache, origin *Origin) {
		parked(t, Ask(t.Context(), a, "key", origin.Produce))
		spy.PauseBefore(OpDelete) // A write under way turns the write-back into a release.
		parked(t, Go(func() error { return a.Unset(t.Context(), "key") }))
		release := spy.PauseBefore(OpSwap)
		origin.Next().Return("old")
		release.Reached()
		require.NoError(t, b.Unset(t.Context(), "key"))
		Serves(t, a, "key", Value("new"), "new", cached.Loaded)
	})
}

func TestFrozenBackendLeavesTheProducerItsTime(t *testing.T) {
	for _, op := range []Op{OpGet, OpSwap} {
		leased(t, cached.Options{Timeout: time.Hour, LoadTimeout: time.Second}, func(t *testing.T, spy *Spy, a, _ *Cache, _ *Origin) {
			first := spy.PauseAfter(OpGet)
			call := parked(t, Ask(t.Context(), a, "key", Value("v")))
			spy.PauseBefore(op)
			first.Release()
			call.Returns(t, "v", cached.Loaded)
		})
	}
}

func TestRenewalThatHangsDelaysNoResult(t *testing.T) {
	leased(t, cached.Options{}, func(t *testing.T, spy *Spy, a, b *Cache, origin *Origin) {
		call := parked(t, Ask(t.Context(), a, "key", origin.Produce))
		spy.PauseAfter(OpSwap).Reached()
		origin.Next().Return("v")
		synctest.Wait()
		require.False(t, call.Pending())
		Holds(t, b, "key", "v")
	})
}

func TestBeatenWaiterTakesNoLeaseThatItCannotUse(t *testing.T) {
	leased(t, cached.Options{}, func(t *testing.T, _ *Spy, a, b *Cache, origin *Origin) {
		parked(t, Ask(t.Context(), a, "key", origin.Produce))
		waiter := parked(t, Ask(t.Context(), b, "key", Value("new")))
		require.NoError(t, b.Unset(t.Context(), "key"))
		waiter.Returns(t, "new", cached.Loaded)
		Holds(t, a, "key", "new")
	})
}

func TestBatchsProducerHoldsUpNoKeyThatAnotherProcessLoads(t *testing.T) {
	leased(t, cached.Options{}, func(t *testing.T, _ *Spy, a, b *Cache, origin *Origin) {
		parked(t, Ask(t.Context(), a, "y", origin.Produce))
		parked(t, AskMany(t.Context(), b, origin.ProduceMany, "x", "y"))
		single := parked(t, Ask(t.Context(), b, "y", origin.Produce))
		origin.Next().Return("Y")
		single.Returns(t, "Y", cached.Shared)
	})
}

func TestWaitForAnotherProcessEndsInErrTimeout(t *testing.T) {
	leased(t, cached.Options{}, func(t *testing.T, _ *Spy, a, b *Cache, origin *Origin) {
		parked(t, Ask(t.Context(), a, "key", origin.Produce))
		for range 50 { // Two timers ring at once, in either order.
			Ask(t.Context(), b, "key", origin.Produce, cached.LoadTimeout(10*time.Millisecond)).Ends(t, cached.ErrTimeout)
		}
	})
}
