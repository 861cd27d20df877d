package cached_test

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	. "github.com/cached/cached/internal/cachetest"
)

// production returns the README's options.
func production(spy *Spy) cached.Options {
	return cached.Options{
		Backend: spy, FreshFor: time.Minute, Expire: time.Hour, NotFoundFor: 10 * time.Second, Jitter: 0.1,
		Timeout: 100 * time.Millisecond, LoadTimeout: 5 * time.Second, StaleIfError: time.Hour,
		SoftTimeout: 500 * time.Millisecond, MaxLoads: 20, StandbyFor: 10 * time.Second, Lease: 2 * time.Second,
		Near: cached.Near{MaxEntries: 20_000},
	}
}

// inProduction runs a test on two instances with those options.
func inProduction(t *testing.T, run func(t *testing.T, spy *Spy, a, b *Cache)) {
	spied(t, func(t *testing.T, spy *Spy) {
		fleet := Fleet(t, 2, production(spy))
		run(t, spy, fleet[0], fleet[1])
	})
}

// bringBack ends what takeDown began, and waits until the caches have noticed.
func bringBack(t *testing.T, spy *Spy, empty bool) {
	if empty {
		require.NoError(t, spy.DeletePrefix(t.Context(), "", 0))
	}
	spy.Fail(nil, operations...)
	pass(time.Second)
}

// warm gives c a near copy of each key.
func warm(t *testing.T, c *Cache, keys []string, opts ...cached.Option) {
	for range 2 {
		require.Len(t, must(c.GetManyOrElse(t.Context(), keys, Echo, opts...)), len(keys))
		pass(0)
	}
}

func nearHits(t *testing.T, c *Cache, keys []string) int {
	before := c.Stats().NearHits
	must(c.GetMany(t.Context(), keys))
	return int(c.Stats().NearHits - before)
}

func TestFreezeAndEmptyRestartAreANonEvent(t *testing.T) {
	t.Parallel()
	spied(t, func(t *testing.T, spy *Spy) {
		opts, keys := production(spy), Numbers(12_000)
		opts.StandbyFor = 2 * time.Minute
		c := New(t, opts)
		warm(t, c, keys)
		time.AfterFunc(time.Second, func() {
			spy.Delay(2 * time.Second)
			spy.SilenceLinks()
		})
		time.AfterFunc(4*time.Second, func() {
			spy.Fail(ErrBackend, writes...) // What the frozen server had been sent is lost.
			assert.NoError(t, spy.DeletePrefix(t.Context(), "", 0))
			spy.Fail(nil, writes...)
			spy.Delay(0)
			spy.CutLinks()
		})
		var (
			wg     sync.WaitGroup
			loads  atomic.Int64
			waits  = make([]time.Duration, 3000*8)
			random = rand.New(rand.NewPCG(1, 2))
		)
		for i := range waits {
			time.Sleep(time.Second / 3000)
			key := keys[random.IntN(len(keys))]
			wg.Go(func() {
				start := time.Now()
				_, err := c.GetOrElse(t.Context(), key, func(context.Context) (string, error) {
					loads.Add(1)
					time.Sleep(50 * time.Millisecond) // With MaxLoads, that is 400 a second.
					return "v", nil
				})
				assert.NoError(t, err)
				waits[i] = time.Since(start)
			})
		}
		wg.Wait()
		slices.Sort(waits)
		assert.Less(t, waits[len(waits)*99/100], 150*time.Millisecond)
		assert.InDelta(t, 125, loads.Load(), 124, "the reloads have begun, and are spread")
		pass(3 * time.Second)
	})
}

func TestServerThatComesBackWithItsDataIsBelievedWhereItHasNoEntry(t *testing.T) {
	inProduction(t, func(t *testing.T, spy *Spy, a, _ *Cache) {
		warm(t, a, []string{"removed", "changed"})
		takeDown(t, spy, a)
		Serves(t, a, "removed", Value("new"), "v-removed", cached.Fresh)
		Serves(t, a, "loaded", Value("old"), "old", cached.Loaded)
		require.NoError(t, spy.Backend.Delete(t.Context(), a.Name()+":removed"))
		spy.Plant(a.Name()+":changed", `{"b":0,"d":"planted"}`)
		spy.CutLinks()
		bringBack(t, spy, false)
		Serves(t, a, "removed", Value("new"), "new", cached.Loaded)
		Serves(t, a, "loaded", Value("new"), "new", cached.Loaded)
		Holds(t, a, "changed", "planted")
	})
}

func TestCopiesOutlastAnEmptyServerWithinTheirBoundAndLoseToAnyWrite(t *testing.T) {
	inProduction(t, func(t *testing.T, spy *Spy, a, b *Cache) {
		warm(t, a, []string{"kept", "removed", "planted"})
		takeDown(t, spy, a)
		Serves(t, a, "loaded", Value("old"), "old", cached.Loaded)
		bringBack(t, spy, true)
		require.NoError(t, b.Unset(t.Context(), "removed"))
		spy.Plant(a.Name()+":planted", `{"b":0,"d":"planted"}`)
		keys := []string{"kept", "loaded", "removed", "planted"}
		assert.Equal(t, values{"kept": "v-kept", "loaded": "old", "planted": "planted"}, must(a.GetMany(t.Context(), keys)))
		assert.Empty(t, spy.Raw(a.Name()+":kept"))
		pass(9 * time.Second)
		assert.Equal(t, values{"planted": "planted"}, must(a.GetMany(t.Context(), keys)))
	})
}

func TestKeysThatAHealthyServerLosesAreMisses(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		opts := production(spy)
		opts.Near.For = time.Second
		c := New(t, opts)
		warm(t, c, []string{"key"})
		require.NoError(t, spy.DeletePrefix(t.Context(), "", 0))
		pass(time.Second)
		Holds(t, c, "key", "")
	})
}

func TestServerThatRefusesWritesCostsOneLoadOfAKey(t *testing.T) {
	for _, lease := range []time.Duration{0, time.Second} {
		spied(t, func(t *testing.T, spy *Spy) {
			opts := production(spy)
			opts.Lease = lease
			c := New(t, opts)
			Set(t, c, "stale", "old", cached.FreshFor(time.Millisecond))
			spy.Fail(ErrBackend, writes...)
			for range 50 {
				pass(100 * time.Millisecond)
				must(c.GetOrElse(t.Context(), "missing", Value("v")))
				must(c.GetOrElse(t.Context(), "stale", Value("new")))
			}
			assert.Equal(t, []uint64{1, 1}, []uint64{c.Stats().Loads, c.Stats().Refreshes})
			Holds(t, c, "stale", "new")
			bringBack(t, spy, false)
			Serves(t, c, "missing", Value("stored"), "stored", cached.Loaded)
		})
	}
}

func TestRemovalsOfOtherKeysCostABatchNothingOnStandby(t *testing.T) {
	t.Parallel()
	inProduction(t, func(t *testing.T, spy *Spy, a, _ *Cache) {
		origin, keys := NewOrigin(t), Numbers(10_100)
		takeDown(t, spy, a)
		batch := parked(t, AskMany(t.Context(), a, origin.ProduceMany, keys[:100]...))
		require.Error(t, a.UnsetMany(t.Context(), keys[99:]...))
		origin.Next().ReturnMany(must(Echo(t.Context(), keys[:100])), nil)
		batch.Ends(t, nil)
		assert.Len(t, must(a.GetMany(t.Context(), keys[:99])), 99)
		_, found, _ := a.Get(t.Context(), "99")
		assert.False(t, found)
	})
}

func TestWritesOfOtherNamesCostNoNearCopy(t *testing.T) {
	t.Parallel()
	inProduction(t, func(t *testing.T, _ *Spy, a, b *Cache) {
		names := Numbers(12_000)
		own, others := names[:1000], names[1000:]
		for _, key := range own {
			Set(t, a, key, "v", cached.Tags(key))
		}
		warm(t, a, own)
		for _, writer := range []*Cache{a, b} {
			require.NoError(t, writer.InvalidateTags(t.Context(), others[:2000]...))
			require.NoError(t, writer.UnsetMany(t.Context(), others...))
			assert.Equal(t, len(own), nearHits(t, a, own))
		}
		require.NoError(t, b.InvalidateTags(t.Context(), "7"))
		require.NoError(t, b.UnsetMany(t.Context(), append(others, "8")...))
		assert.Equal(t, len(own)-2, nearHits(t, a, own))
	})
}

func TestCopyDoesNotStandInForAReaderWhoseTagItWasNotCheckedFor(t *testing.T) {
	inProduction(t, func(t *testing.T, spy *Spy, a, b *Cache) {
		Set(t, b, "key", "old")
		pass(time.Second)
		require.NoError(t, b.InvalidateTags(t.Context(), "tag"))
		Holds(t, a, "key", "old")
		takeDown(t, spy, a)
		Serves(t, a, "key", Value("new"), "new", cached.Loaded, cached.Tags("tag"))
	})
}

func TestNearKeepsToItsBoundBesideStandby(t *testing.T) {
	t.Parallel()
	spied(t, func(t *testing.T, spy *Spy) {
		opts, keys := production(spy), Numbers(5000)
		opts.Near.MaxEntries = 10
		c := New(t, opts)
		warm(t, c, keys)
		assert.LessOrEqual(t, nearHits(t, c, keys), 20)
	})
}
