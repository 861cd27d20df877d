package cached_test

import (
	"context"
	"io/fs"
	"runtime"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	. "github.com/cached/cached/internal/cachetest"
)

func TestWaitersGetTheValueAndTheErrorAndNothingIsStored(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		c, origin := New(t, opts), NewOrigin(t)
		first := parked(t, Ask(t.Context(), c, "key", origin.Produce))
		second := parked(t, Ask(t.Context(), c, "key", origin.Produce))
		origin.Next().ReturnMany(map[string]string{"": "partial"}, ErrOrigin)
		assert.Equal(t, "partial", first.Ends(t, ErrOrigin).Value)
		assert.Equal(t, "partial", second.Ends(t, ErrOrigin).Value)
		assert.Equal(t, 1, origin.Calls())
		Serves(t, c, "key", Value("v"), "v", cached.Loaded)
	})
}

func TestReadThatMissedJustBeforeAStoreDoesNotLoadAgain(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		c, origin := New(t, cached.Options{Backend: spy}), NewOrigin(t)
		reply := spy.PauseAfter(OpGet)
		late := parked(t, Ask(t.Context(), c, "key", origin.Produce))
		Serves(t, c, "key", Value("v"), "v", cached.Loaded)
		reply.Release()
		late.Returns(t, "v", cached.Shared)
		assert.Zero(t, origin.Calls())
	})
}

func TestCallerDuringTheWriteBackDoesNotLoadAgain(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		c, origin := New(t, cached.Options{Backend: spy}), NewOrigin(t)
		writeBack := spy.PauseBefore(OpSet)
		Ask(t.Context(), c, "key", Value("v"))
		writeBack.Reached()
		late := parked(t, Ask(t.Context(), c, "key", origin.Produce))
		writeBack.Release()
		late.Returns(t, "v", cached.Shared)
		assert.Zero(t, origin.Calls())
	})
}

type traceKey struct{}

func TestLoadGoesOnWithTheValuesOfACallerWhoLeft(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		c, origin, start := New(t, opts), NewOrigin(t), time.Now()
		ctx, cancel := context.WithTimeout(context.WithValue(t.Context(), traceKey{}, "trace"), time.Millisecond)
		defer cancel()
		Ask(ctx, c, "key", origin.Produce).Ends(t, context.DeadlineExceeded)
		assert.Equal(t, time.Millisecond, time.Since(start))
		load := origin.Next()
		pass(time.Second)
		require.NoError(t, load.Ctx.Err())
		assert.Equal(t, "trace", load.Ctx.Value(traceKey{}))
		load.Return("v")
		synctest.Wait()
		Holds(t, c, "key", "v")
	})
}

func TestLoadThatCannotBeStoredEndsWithItsLastCaller(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, origin := New(t, cached.Options{}), NewOrigin(t)
		firstCtx, firstLeaves := context.WithCancel(t.Context())
		secondCtx, secondLeaves := context.WithCancel(t.Context())
		parked(t, Ask(firstCtx, c, "key", origin.Produce))
		parked(t, Ask(secondCtx, c, "key", origin.Produce))
		load := origin.Next()
		firstLeaves()
		synctest.Wait()
		require.NoError(t, load.Ctx.Err())
		secondLeaves()
		synctest.Wait()
		require.ErrorIs(t, load.Ctx.Err(), context.Canceled)
		Serves(t, c, "key", Value("anew"), "anew", cached.Loaded)
		assert.Zero(t, c.Stats().LoadErrors)
	})
}

func TestLoadTimeoutFreesTheKeyAndDropsTheLateResult(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.LoadTimeout = 10 * time.Second
		c, origin, start := New(t, opts), NewOrigin(t), time.Now()
		first := Ask(t.Context(), c, "key", origin.Produce)
		pass(time.Second)
		second := Ask(t.Context(), c, "key", origin.Produce)
		first.Ends(t, cached.ErrTimeout).Ends(t, context.DeadlineExceeded)
		second.Ends(t, cached.ErrTimeout)
		assert.Equal(t, 10*time.Second, time.Since(start))
		stuck := origin.Next()
		synctest.Wait()
		require.ErrorIs(t, stuck.Ctx.Err(), context.DeadlineExceeded)

		Serves(t, c, "key", Value("new"), "new", cached.Loaded)
		stuck.Return("late")
		synctest.Wait()
		Holds(t, c, "key", "new")
	})
}

func TestLoadTimeoutIsAMinuteUnlessNegative(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, origin := New(t, cached.Options{}), NewOrigin(t)
		bounded := Ask(t.Context(), c, "a", origin.Produce)
		unbounded := Ask(t.Context(), c, "b", origin.Produce, cached.LoadTimeout(-1))
		pass(time.Minute - 1)
		parked(t, bounded)
		pass(1)
		assert.False(t, bounded.Pending())
		pass(24 * time.Hour)
		parked(t, unbounded)
	})
}

func TestPanicAndGoexitBecomeErrors(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		c := New(t, opts)
		for text, crash := range map[string]func(){"boom": func() { panic("boom") }, "Goexit": runtime.Goexit} {
			produce := func(context.Context) (string, error) {
				time.Sleep(time.Millisecond)
				crash()
				return "", nil
			}
			for _, call := range []*Call{Ask(t.Context(), c, text, produce), Ask(t.Context(), c, text, produce)} {
				Receive(t, call.Done)
				var panicked *cached.PanicError
				require.ErrorAs(t, call.Err, &panicked)
				require.ErrorContains(t, panicked, text)
				assert.Contains(t, string(panicked.Stack), "load_test.go")
			}
			Serves(t, c, text, Value("v"), "v", cached.Loaded, cached.FreshFor(time.Millisecond))
			pass(time.Millisecond)
			Serves(t, c, text, produce, "v", cached.Stale)
			pass(time.Millisecond)
			Holds(t, c, text, "v")
		}
	})
}

func TestProducerThatLoadsItsOwnKeyGetsAnError(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		c, start := New(t, opts), time.Now()
		via := func(key string, produce cached.Producer[string]) cached.Producer[string] {
			return func(ctx context.Context) (string, error) { return c.GetOrElse(ctx, key, produce) }
		}
		for _, produce := range []cached.Producer[string]{via("a", Value("v")), via("b", via("a", Value("v")))} {
			_, err := c.GetOrElse(t.Context(), "a", produce)
			require.ErrorContains(t, err, "the key that it is loading")
		}
		assert.Zero(t, time.Since(start))
		Serves(t, c, "a", via("b", Value("v")), "v", cached.Loaded)
	})
}

func TestCycleOfTwoCallersEndsAtLoadTimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := New(t, cached.Options{URL: "memory://", LoadTimeout: time.Second})
		needs := func(key string) cached.Producer[string] {
			return func(ctx context.Context) (string, error) {
				time.Sleep(time.Millisecond)
				return c.GetOrElse(ctx, key, Value("v"))
			}
		}
		a, b := Ask(t.Context(), c, "a", needs("b")), Ask(t.Context(), c, "b", needs("a"))
		a.Ends(t, cached.ErrTimeout)
		b.Ends(t, cached.ErrTimeout)
	})
}

func TestSharedLoadUsesTheOptionsOfItsProducersCaller(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		c, origin := New(t, opts), NewOrigin(t)
		parked(t, Ask(t.Context(), c, "key", origin.Produce, cached.FreshFor(time.Minute)))
		second := parked(t, Ask(t.Context(), c, "key", origin.Produce, cached.FreshFor(time.Hour)))
		origin.Next().Return("v")
		assert.Equal(t, time.Minute, time.Until(second.Ends(t, nil).Info.FreshUntil))
	})
}

func TestNilPointerAsAnErrorIsNoCrash(t *testing.T) {
	_, err := New(t, cached.Options{}).GetOrElse(t.Context(), "key", Failure((*fs.PathError)(nil)))
	require.ErrorAs(t, err, new(*cached.PanicError))
}

func TestValueThatExpiredDuringItsWriteBackServesNoLaterCaller(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		c := New(t, cached.Options{Backend: spy, Expire: time.Millisecond})
		reply := spy.PauseAfter(OpSet)
		first := parked(t, Ask(t.Context(), c, "key", Value("old")))
		pass(time.Second)
		late := parked(t, Ask(t.Context(), c, "key", Value("new")))
		reply.Release()
		first.Returns(t, "old", cached.Loaded)
		late.Returns(t, "new", cached.Loaded)
	})
}
