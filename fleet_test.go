package cached_test

import (
	"context"
	"fmt"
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

func TestLaterCallerGetsNoOldValueFromALoadThatStoresNothing(t *testing.T) {
	unset := func(c *Cache) error { return c.Unset(context.Background(), "key") }
	invalidate := func(c *Cache) error { return c.InvalidateTags(context.Background(), "tag") }
	lease, tags := cached.Options{Lease: time.Second}, cached.Options{Tags: []string{"tag"}}
	both := cached.Options{Lease: time.Second, Tags: tags.Tags}
	for name, test := range map[string]struct {
		opts  cached.Options
		write func(*Cache) error
	}{"lease": {lease, unset}, "tags": {tags, invalidate}, "both, unset": {both, unset}, "both, invalidate": {both, invalidate}} {
		for _, failing := range []Op{"", OpSwap, OpGet} {
			t.Run(fmt.Sprint(name, " ", failing), func(t *testing.T) {
				spied(t, func(t *testing.T, spy *Spy) {
					test.opts.Backend = spy
					fleet, origin, opt := Fleet(t, 2, test.opts), NewOrigin(t), cached.Option{}
					if spy.Fail(ErrBackend, failing); failing == "" {
						opt = cached.NoStore()
					}
					early := parked(t, Ask(t.Context(), fleet[0], "key", origin.Produce, opt))
					spy.Fail(nil, failing)
					require.NoError(t, test.write(fleet[1]))
					Serves(t, fleet[0], "key", Value("new"), "new", cached.Loaded)
					origin.Next().Return("old")
					early.Returns(t, "old", cached.Loaded)
					Holds(t, fleet[1], "key", "new")
				})
			})
		}
	}
}

func TestNoStoreStillSharesALoadAndHoldsUpNoOtherProcess(t *testing.T) {
	leased(t, cached.Options{Tags: []string{"tag"}}, func(t *testing.T, spy *Spy, a, b *Cache, origin *Origin) {
		var calls []*Call
		for _, c := range []*Cache{a, b, a, b, a} {
			calls = append(calls, parked(t, Ask(t.Context(), c, "key", origin.Produce, cached.NoStore())))
			pass(time.Second)
		}
		require.Equal(t, 2, origin.Calls())
		origin.Next().Return("v")
		origin.Next().Return("v")
		for _, call := range calls {
			assert.Equal(t, "v", call.Ends(t, nil).Value)
		}
		assert.Empty(t, spy.Raw(a.Name()+":key"))
	})
}

func TestCallersWhoCannotVerifyALoadShareTheNext(t *testing.T) {
	for failing, atOnce := range map[Op]int{OpGet: 1, OpSwap: 2} {
		leased(t, cached.Options{}, func(t *testing.T, spy *Spy, a, _ *Cache, _ *Origin) {
			spy.Fail(ErrBackend, failing)
			var (
				running, most atomic.Int64
				calls         []*Call
			)
			for range 100 {
				came := time.Now()
				calls = append(calls, Go(func() error {
					got, err := a.GetOrElse(t.Context(), "key", func(context.Context) (string, error) {
						most.Store(max(most.Load(), running.Add(1)))
						defer running.Add(-1)
						defer time.Sleep(time.Second)
						return time.Now().Format(time.RFC3339Nano), nil
					})
					made, _ := time.Parse(time.RFC3339Nano, got)
					assert.False(t, made.Before(came), "a value from before the call")
					return err
				}))
				pass(13 * time.Millisecond)
			}
			for _, call := range calls {
				call.Ends(t, nil)
			}
			assert.EqualValues(t, atOnce, most.Load())
			assert.LessOrEqual(t, a.Stats().Loads, uint64(3*atOnce))
		})
	}
}

func TestWaiterOutlastsOnlyAFewLoadsThatStoreNothing(t *testing.T) {
	for _, err := range []error{cached.ErrNotFound, ErrOrigin} {
		leased(t, cached.Options{}, func(t *testing.T, _ *Spy, a, b *Cache, _ *Origin) {
			slow := func(context.Context) (string, error) { time.Sleep(200 * time.Millisecond); return "", err }
			ctx, stop := context.WithCancel(t.Context())
			parked(t, Go(func() error {
				for ctx.Err() == nil {
					_, _ = a.GetOrElse(ctx, "key", slow)
				}
				return nil
			}))
			start := time.Now()
			Ask(t.Context(), b, "key", slow).Ends(t, err)
			assert.Less(t, time.Since(start), 6*200*time.Millisecond)
			stop()
			pass(time.Second)
		})
	}
}

func TestLargeBatchOutlastsItsLeaseAndIsStoredOnce(t *testing.T) {
	t.Parallel()
	spied(t, func(t *testing.T, spy *Spy) {
		fleet, keys := Fleet(t, 2, cached.Options{Backend: spy, Lease: 500 * time.Millisecond}), Numbers(6400)
		spy.Delay(5 * time.Millisecond)
		first := AskMany(t.Context(), fleet[0], Echo, keys...)
		pass(1200 * time.Millisecond)
		assert.Len(t, AskMany(t.Context(), fleet[1], Echo, keys...).Ends(t, nil).Values, len(keys))
		assert.Len(t, first.Ends(t, nil).Values, len(keys))
		assert.Zero(t, fleet[1].Stats().Loads+fleet[0].Stats().BackendErrors)
		pass(time.Second)
	})
}

func TestClaimThatLapsedUnnoticedStillStores(t *testing.T) {
	leased(t, cached.Options{}, func(t *testing.T, spy *Spy, a, b *Cache, origin *Origin) {
		call := parked(t, Ask(t.Context(), a, "key", origin.Produce))
		spy.PauseBefore(OpSwap)
		pass(3 * time.Second)
		origin.Next().Return("v")
		call.Ends(t, nil)
		Holds(t, b, "key", "v")
	})
}

func TestReleaseIsRepeatedAndNoProcessWaitsForItself(t *testing.T) {
	for _, own := range []bool{true, false} {
		spied(t, func(t *testing.T, spy *Spy) {
			fleet := Fleet(t, 2, cached.Options{Backend: spy, Lease: 30 * time.Second})
			Serves(t, fleet[0], "key", func(context.Context) (string, error) {
				spy.Fail(ErrBackend, OpSwap)
				return "lost", nil
			}, "lost", cached.Loaded)
			pass(2 * time.Second)
			spy.Fail(nil, OpSwap)
			next, limit, start := fleet[1], time.Second, time.Now()
			if own {
				next, limit = fleet[0], 0
			}
			Serves(t, next, "key", Value("v"), "v", cached.Loaded)
			assert.LessOrEqual(t, time.Since(start), limit)
			Holds(t, fleet[1], "key", "v")
		})
	}
}

// lagging reads from a replica that has nothing yet.
type lagging struct{ backend.Backend }

func (lagging) Get(context.Context, string) ([]byte, bool, error) { return nil, false, nil }

func (l lagging) Swap(ctx context.Context, key string, old, value []byte, ttl time.Duration) (bool, error) {
	return l.Backend.(backend.Swapper).Swap(ctx, key, old, value, ttl)
}

func TestLeaseOverReadsThatLagLoadsAndSaysWhy(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		var logs Logs
		c, start := New(t, cached.Options{Backend: lagging{spy}, Lease: time.Minute, Logger: logs.Logger()}), time.Now()
		Set(t, c, "key", "unseen")
		Serves(t, c, "key", Value("v"), "v", cached.Loaded)
		assert.Less(t, time.Since(start), 50*time.Millisecond)
		assert.Equal(t, 1, logs.Count("lagging replica"))
	})
}

func TestWriteWaitsForItsOwnKeyOfABatchAlone(t *testing.T) {
	t.Parallel()
	for _, lease := range []time.Duration{0, time.Minute} {
		spied(t, func(t *testing.T, spy *Spy) {
			c, origin, keys := New(t, cached.Options{Backend: spy, Lease: lease, Timeout: 200 * time.Millisecond}), NewOrigin(t), Numbers(6400)
			spy.Delay(5 * time.Millisecond)
			batch := AskMany(t.Context(), c, origin.ProduceMany, keys...)
			origin.Next().ReturnMany(must(Echo(t.Context(), keys)), nil)
			pass(100 * time.Millisecond)
			start := time.Now()
			for _, key := range []string{"0", "6399"} { // One is written, and one has yet to be.
				require.NoError(t, c.Unset(t.Context(), key))
			}
			assert.LessOrEqual(t, time.Since(start), 10*time.Millisecond)
			batch.Ends(t, nil)
			assert.Len(t, must(c.GetMany(t.Context(), keys)), len(keys)-2)
		})
	}
}

func TestTimedOutReadIsTheCallersOnlyWait(t *testing.T) {
	for _, opts := range []cached.Options{{}, {Lease: time.Second}, {Tags: []string{"tag"}}, {Near: near}} {
		spied(t, func(t *testing.T, spy *Spy) {
			opts.Backend, opts.Timeout = spy, time.Second
			c, start := New(t, opts), time.Now()
			spy.Delay(time.Minute)
			Serves(t, c, "key", Value("v"), "v", cached.Loaded)
			assert.Equal(t, time.Second, time.Since(start))
			spy.Delay(0)
			pass(2 * time.Minute)
			synctest.Wait()
		})
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
