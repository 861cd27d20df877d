package cached_test

import (
	"context"
	"math/rand/v2"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	. "github.com/cached/cached/internal/cachetest"
)

// taking returns a producer that takes d, unless its context ends first.
func taking(d time.Duration) cached.Producer[string] {
	return func(ctx context.Context) (string, error) {
		select {
		case <-time.After(d):
			return "v", nil
		case <-ctx.Done():
			return "", ctx.Err()
		}
	}
}

func TestColdStartUsesTheOriginsWholeCapacity(t *testing.T) {
	t.Parallel()
	spied(t, func(t *testing.T, spy *Spy) {
		opts, keys, start := production(spy), Numbers(10_000), time.Now()
		opts.FreshFor = time.Hour
		c, random := New(t, opts), rand.New(rand.NewPCG(1, 2))
		var (
			wg                           sync.WaitGroup
			begun, finished, lastFailure atomic.Int64
		)
		for range 500 * 60 {
			time.Sleep(time.Second / 500)
			key := keys[random.IntN(len(keys))]
			wg.Go(func() {
				_, err := c.GetOrElse(t.Context(), key, func(ctx context.Context) (string, error) {
					begun.Add(1)
					value, err := taking(100 * time.Millisecond)(ctx)
					if err == nil {
						finished.Add(1)
					}
					return value, err
				})
				if err != nil {
					lastFailure.Store(int64(time.Since(start)))
				}
			})
		}
		wg.Wait()
		assert.Equal(t, begun.Load(), finished.Load(), "work was thrown away")
		assert.Greater(t, finished.Load(), int64(9000))
		assert.Less(t, time.Duration(lastFailure.Load()), 50*time.Second)
	})
}

func TestKeyThatIsRemovedWithoutPauseTakesTwoPlaces(t *testing.T) {
	t.Parallel()
	deaf := func(context.Context) (string, error) { time.Sleep(3 * time.Second); return "v", nil }
	for _, produce := range []cached.Producer[string]{taking(3 * time.Second), deaf} {
		for _, patience := range []time.Duration{10 * time.Millisecond, time.Minute} {
			inProduction(t, func(t *testing.T, _ *Spy, a, _ *Cache) {
				var running atomic.Int64
				for _, other := range Numbers(400) {
					ctx, cancel := context.WithTimeout(t.Context(), patience)
					defer cancel()
					Ask(ctx, a, "hot", func(ctx context.Context) (string, error) {
						defer running.Add(-1)
						assert.LessOrEqual(t, running.Add(1), int64(2))
						return produce(ctx)
					})
					pass(20 * time.Millisecond)
					require.NoError(t, a.Unset(t.Context(), "hot"))
					start := time.Now()
					Serves(t, a, other, Value("v"), "v", cached.Loaded)
					require.Zero(t, time.Since(start))
				}
				pass(time.Minute)
			})
		}
	}
}

func TestHungProducersLoseTheirPlacesAndAreLogged(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		var logs Logs
		opts := production(spy)
		opts.Logger = logs.Logger()
		c, origin, start := New(t, opts), NewOrigin(t), time.Now()
		for _, key := range Numbers(20) {
			Ask(t.Context(), c, "hung"+key, origin.Produce)
		}
		pass(6 * time.Second)
		Serves(t, c, "key", Value("v"), "v", cached.Loaded)
		assert.Equal(t, 10*time.Second, time.Since(start))
		pass(0)
		assert.Regexp(t, `ignores its context.* key=hung\d+`, logs.String())
	})
}

// crowd makes 20 calls at once, and expects each to succeed within a second.
func crowd(t *testing.T, wg *sync.WaitGroup, call func(id string) error) {
	for _, id := range Numbers(20) {
		wg.Go(func() {
			start := time.Now()
			assert.NoError(t, call(id))
			assert.Less(t, time.Since(start), time.Second)
		})
	}
}

func TestCachesThatReadEachOtherDoNotDeadlockAndKeepTheirLimits(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		var (
			wg      sync.WaitGroup
			working [2]atomic.Int64
		)
		caches := []*Cache{New(t, production(spy)), New(t, production(spy))}
		work := func(side int) {
			defer working[side].Add(-1)
			assert.LessOrEqual(t, working[side].Add(1), int64(20))
			time.Sleep(10 * time.Millisecond)
		}
		for side, c := range caches {
			crowd(t, &wg, func(id string) error {
				_, err := c.GetOrElse(t.Context(), "outer"+id, func(ctx context.Context) (string, error) {
					work(side)
					defer work(side)
					plain := cached.NewLoader(caches[1-side], func(context.Context, string) (string, error) {
						work(1 - side)
						return "v", nil
					})
					_, err := plain.LoadMany(ctx, []string{"a" + id, "b" + id, "c" + id})
					return "v", err
				})
				return err
			})
		}
		wg.Wait()
	})
}

func TestProducerMayAskABatchLoaderThatReadsItsCache(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		var wg sync.WaitGroup
		users := New(t, production(spy))
		teams := cached.NewBatchLoader(New(t, production(spy)), func(ctx context.Context, ids []string) (values, error) {
			if _, err := users.GetOrElse(ctx, "owner", Value("v")); err != nil {
				return nil, err
			}
			return Echo(ctx, ids)
		}, cached.Batch{})
		crowd(t, &wg, func(id string) error {
			_, err := users.GetOrElse(t.Context(), id, func(ctx context.Context) (string, error) { return teams.Load(ctx, id) })
			return err
		})
		wg.Wait()
	})
}

// tree returns a loader of each node's path from the root. parentOf is 0 for a root.
func tree(c *Cache, parentOf func(int) int, together bool) (loader *cached.Loader[int, string]) {
	loader = cached.NewBatchLoader(c, func(ctx context.Context, ids []int) (map[int]string, error) {
		time.Sleep(time.Millisecond)
		var parents []int
		for _, id := range ids {
			if parentOf(id) > 0 {
				parents = append(parents, parentOf(id))
			}
		}
		if together {
			if _, err := loader.LoadMany(ctx, parents); err != nil {
				return nil, err
			}
		}
		paths := map[int]string{}
		for _, id := range ids {
			var (
				path string
				err  error
			)
			if parentOf(id) > 0 {
				if path, err = loader.Load(ctx, parentOf(id)); err != nil {
					return nil, err
				}
			}
			paths[id] = path + "/" + strconv.Itoa(id)
		}
		return paths, nil
	}, cached.Batch{Max: 4})
	return loader
}

func TestBatchLoaderLoadsParentsThroughItselfWhicheverKeysWereGathered(t *testing.T) {
	t.Parallel()
	for seed := range uint64(60) {
		spied(t, func(t *testing.T, spy *Spy) {
			var wg sync.WaitGroup
			opts, random := production(spy), rand.New(rand.NewPCG(seed, 0))
			opts.MaxLoads = []int{0, 1, 20}[seed%3]
			if seed%5 == 0 {
				opts.Backend = nil
			}
			for _, c := range Fleet(t, 2, opts) {
				loader := tree(c, func(id int) int { return id / 2 }, seed%2 == 0)
				for range 12 {
					id, after := 1+random.IntN(15), time.Duration(random.IntN(3000))*time.Microsecond
					wg.Go(func() {
						time.Sleep(after)
						want := ""
						for node := id; node > 0; node /= 2 {
							want = "/" + strconv.Itoa(node) + want
						}
						got, err := loader.Load(t.Context(), id)
						assert.NoError(t, err, "seed %d", seed)
						assert.Equal(t, want, got)
					})
				}
			}
			wg.Wait()
			pass(time.Minute)
		})
	}
}

func TestGatheredKeysThatNeedEachOtherEndInAnError(t *testing.T) {
	t.Parallel()
	for _, together := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			c := New(t, cached.Options{URL: "memory://"})
			_, err := tree(c, func(id int) int { return 3 - id }, together).LoadMany(t.Context(), []int{1, 2})
			require.Error(t, err)
			pass(2 * time.Minute)
			loads := c.Stats().Loads
			pass(time.Hour)
			assert.Equal(t, loads, c.Stats().Loads)
		})
	}
}

func TestProducersThatWaitForOneNestedLoadShareIt(t *testing.T) {
	inProduction(t, func(t *testing.T, _ *Spy, a, _ *Cache) {
		var wg sync.WaitGroup
		via := func(key string, produce cached.Producer[string]) cached.Producer[string] {
			return func(ctx context.Context) (string, error) { return a.GetOrElse(ctx, key, produce) }
		}
		crowd(t, &wg, func(id string) error {
			_, err := a.GetManyOrElse(t.Context(), []string{"a" + id, "b" + id}, func(ctx context.Context, keys []string) (values, error) {
				must(via("product", via("price", taking(time.Millisecond)))(ctx))
				return Echo(ctx, keys)
			})
			return err
		})
		wg.Wait()
		assert.EqualValues(t, 22, a.Stats().Loads)
	})
}

func TestCallersOfAFullServerAllGetAValue(t *testing.T) {
	for _, standbyFor := range []time.Duration{0, 10 * time.Second} {
		for _, maxLoads := range []int{0, 20} {
			spied(t, func(t *testing.T, spy *Spy) {
				opts := production(spy)
				opts.StandbyFor, opts.MaxLoads = standbyFor, maxLoads
				c := New(t, opts)
				spy.Fail(ErrBackend, OpSet, OpSwap)
				var calls []*Call
				for range 20 {
					calls = append(calls, Ask(t.Context(), c, "key", taking(3*time.Second)))
					pass(300 * time.Millisecond)
				}
				for _, call := range calls {
					call.Ends(t, nil)
				}
			})
		}
	}
}

func TestWithStandbyCallersOfAFullServerShareALongLoad(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		c := New(t, production(spy))
		spy.Fail(ErrBackend, OpSet, OpSwap)
		var calls []*Call
		for range 3 {
			calls = append(calls, Ask(t.Context(), c, "key", taking(4500*time.Millisecond)))
			pass(300 * time.Millisecond)
		}
		for _, call := range calls {
			call.Ends(t, nil)
		}
		assert.EqualValues(t, 1, c.Stats().Loads)
	})
}

func TestDeepTreeOnTwoInstancesWaitsForTheOthersLeasesOnce(t *testing.T) {
	for _, inBatches := range []bool{true, false} {
		spied(t, func(t *testing.T, spy *Spy) {
			var wg sync.WaitGroup
			for n, c := range Fleet(t, 2, production(spy)) {
				loader := tree(c, func(id int) int { return id - 1 }, inBatches)
				for id := 1 + n; id <= 24; id += 2 {
					wg.Go(func() {
						_, err := loader.Load(t.Context(), id)
						assert.NoError(t, err)
					})
				}
			}
			wg.Wait()
			pass(time.Minute)
		})
	}
}

func TestSetFuncThatRacesCloseEnds(t *testing.T) {
	t.Parallel()
	for range 2000 {
		c := New(t, cached.Options{})
		call := Go(func() error { _, err := c.SetFunc(t.Context(), "key", hang[string]); return err })
		Go(c.Close)
		call.Ends(t, cached.ErrClosed)
	}
}

func TestCallerOutlastsTheClaimOfALargeBatchWhoseProcessDied(t *testing.T) {
	t.Parallel()
	inProduction(t, func(t *testing.T, spy *Spy, a, b *Cache) {
		parked(t, AskMany(t.Context(), a, NewOrigin(t).ProduceMany, Numbers(10_000)...))
		assert.Equal(t, 10*time.Second, time.Until(must(b.Inspect(t.Context(), "7")).LeaseUntil))
		swaps := spy.Count(OpSwap)
		Serves(t, b, "7", Value("v"), "v", cached.Loaded)
		assert.Equal(t, swaps, spy.Count(OpSwap), "the batch's claims were renewed")
	})
}
