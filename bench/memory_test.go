package bench

import (
	"context"
	"fmt"
	"runtime"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/Yiling-J/theine-go"
	"github.com/maypok86/otter/v2"
	"github.com/maypok86/otter/v2/stats"
	"github.com/stretchr/testify/require"
	"github.com/viccon/sturdyc"

	"github.com/cached/cached"
	"github.com/cached/cached/integration/servers"
	"github.com/cached/cached/internal/cachetest"
	"github.com/cached/cached/internal/testkit"
)

const capacity = 100_000

func BenchmarkMemory(b *testing.B) {
	memory := filled(b, cached.Options{URL: "memory://"})
	near := filled(b, cached.Options{URL: "redis://" + servers.Redis(b).Addr(), Near: cached.Near{MaxEntries: capacity, For: time.Hour}})
	race{title: "Hit in memory", callers: runtime.GOMAXPROCS(0), keys: zipf, contenders: []contender{
		ours("cached", memory), ours("near", near), capturing(memory), byName(memory), byID(b),
		otterHit(b), theineHit(b), sturdycHit(), floor(),
	}}.run(b,
		ratio{of: "otter", to: "cached", atLeast: 1},
		ratio{of: "cached", to: "otter", atMost: 1.05},
		ratio{of: "theine", to: "cached", atLeast: 1},
		ratio{of: "sturdyc", to: "cached", atLeast: 4},
		ratio{of: "near", to: "cached", atMost: 1.5},
		ratio{of: "Loader", to: "otter", atMost: 1.1},
		ratio{of: "Loader, integer keys", to: "otter", atMost: 1.1},
		ratio{of: "closure", to: "cached"},
		ratio{of: "cached", to: "floor"},
	)
}

// capturing makes its producer anew on each call, as most code does.
func capturing(c *cached.Cache[Kitten]) contender {
	return contender{"closure", func(ctx context.Context, i int) error {
		k, err := c.GetOrElse(ctx, keys[i], func(context.Context) (Kitten, error) { return Kitten{ID: i}, errMiss })
		return check(i, k.ID, err)
	}}
}

func byName(c *cached.Cache[Kitten]) contender {
	loader := cached.NewLoader(c, func(ctx context.Context, _ string) (Kitten, error) { return miss(ctx) })
	return contender{"Loader", func(ctx context.Context, i int) error {
		k, err := loader.Load(ctx, keys[i])
		return check(i, k.ID, err)
	}}
}

func byID(tb testing.TB) contender {
	c := cachetest.Open[Kitten](tb, "ids", cached.Options{URL: "memory://", FreshFor: freshFor, Expire: expire, Timeout: timeout})
	loader := cached.NewLoader(c, func(ctx context.Context, _ int) (Kitten, error) { return miss(ctx) })
	for i := range keys {
		require.NoError(tb, loader.Prime(tb.Context(), i, kitten(i)))
	}
	return contender{"Loader, integer keys", func(ctx context.Context, i int) error {
		k, err := loader.Load(ctx, i)
		return check(i, k.ID, err)
	}}
}

func newOtter[V any](tb testing.TB, size int) *otter.Cache[string, V] {
	c := otter.Must(&otter.Options[string, V]{
		MaximumSize:       size,
		ExpiryCalculator:  otter.ExpiryWriting[string, V](expire),
		RefreshCalculator: otter.RefreshWriting[string, V](freshFor),
		StatsRecorder:     stats.NewCounter(),
	})
	tb.Cleanup(func() { c.StopAllGoroutines() })
	return c
}

func otterHit(tb testing.TB) contender {
	c := newOtter[Kitten](tb, capacity)
	for i, key := range keys {
		c.Set(key, kitten(i))
	}
	loader := otter.LoaderFunc[string, Kitten](func(ctx context.Context, _ string) (Kitten, error) { return miss(ctx) })
	return contender{"otter", func(ctx context.Context, i int) error {
		k, err := c.Get(ctx, keys[i], loader)
		return check(i, k.ID, err)
	}}
}

func theineHit(tb testing.TB) contender {
	c, err := theine.NewBuilder[string, Kitten](capacity).Loading(func(context.Context, string) (theine.Loaded[Kitten], error) {
		return theine.Loaded[Kitten]{}, errMiss
	}).Build()
	require.NoError(tb, err)
	tb.Cleanup(c.Close)
	for i, key := range keys {
		c.SetWithTTL(key, kitten(i), 1, expire)
	}
	return contender{"theine", func(ctx context.Context, i int) error {
		k, err := c.Get(ctx, keys[i])
		return check(i, k.ID, err)
	}}
}

func sturdycHit() contender {
	c := sturdyc.New[Kitten](capacity, 64, expire, 10, sturdyc.WithEarlyRefreshes(freshFor, freshFor+time.Minute, expire, time.Second))
	for i, key := range keys {
		c.Set(key, kitten(i))
	}
	return contender{"sturdyc", func(ctx context.Context, i int) error {
		k, err := c.GetOrFetch(ctx, keys[i], miss)
		return check(i, k.ID, err)
	}}
}

// floor is a lookup in a concurrent map and one read of the clock.
func floor() contender {
	var m sync.Map
	for i, key := range keys {
		m.Store(key, new(kitten(i)))
	}
	start := time.Now()
	return contender{"floor", func(_ context.Context, i int) error {
		k, _ := m.Load(keys[i])
		if time.Since(start) > expire {
			return errMiss
		}
		return check(i, k.(*Kitten).ID, nil)
	}}
}

func BenchmarkMiss(b *testing.B) {
	o, value := newOtter[Kitten](b, capacity), kitten(0)
	loader := otter.LoaderFunc[string, Kitten](func(context.Context, string) (Kitten, error) { return value, nil })
	race{title: "Miss in memory, with a producer that returns at once", callers: runtime.GOMAXPROCS(0), keys: uniform, contenders: []contender{
		missing(b, "cached", "memory://"),
		{"otter", func(ctx context.Context, _ int) error {
			_, err := o.Get(ctx, newKey(), loader)
			return err
		}},
	}}.run(b, ratio{of: "cached", to: "otter", atMost: 2.5})
}

// BenchmarkChurn has room for a fiftieth of its keys, so about a fifth of its calls miss.
func BenchmarkChurn(b *testing.B) {
	const room, all = 20_000, 1_000_000
	names, draws := zipfOver(all, 1.08, 1<<22)
	c := cachetest.Open[Kitten](b, "churn", cached.Options{URL: fmt.Sprint("memory://?max_entries=", room), FreshFor: freshFor, Expire: expire, Timeout: timeout})
	o, value := newOtter[Kitten](b, room), kitten(0)
	produce, loader := cachetest.Value(value), otter.LoaderFunc[string, Kitten](func(context.Context, string) (Kitten, error) { return value, nil })
	race{title: "Zipf over a million keys, with room for 20,000", callers: 8, keys: draws, contenders: []contender{
		{"cached", func(ctx context.Context, i int) error {
			_, err := c.GetOrElse(ctx, names[i], produce)
			return err
		}},
		{"otter", func(ctx context.Context, i int) error {
			_, err := o.Get(ctx, names[i], loader)
			return err
		}},
	}}.run(b, ratio{of: "cached", to: "otter", atMost: 2.5})
	stats := c.Stats()
	fmt.Printf("  hits: cached %.0f%%, otter %.0f%%\n", 100*float64(stats.FreshHits)/float64(stats.FreshHits+stats.Misses), 100*o.Stats().HitRatio())
}

func BenchmarkSet(b *testing.B) {
	c, o, value := filled(b, cached.Options{URL: "memory://"}), newOtter[Kitten](b, capacity), kitten(0)
	race{title: "Set in memory", callers: runtime.GOMAXPROCS(0), keys: uniform, contenders: []contender{
		{"cached", func(ctx context.Context, i int) error { return c.Set(ctx, keys[i], value) }},
		{"otter", func(_ context.Context, i int) error {
			o.Set(keys[i], value)
			return nil
		}},
	}}.run(b, ratio{of: "cached", to: "otter", atMost: 2})
}

// BenchmarkSetHot has callers contend for the same few keys, with a value that costs neither cache anything to copy.
func BenchmarkSetHot(b *testing.B) {
	names, draws := zipfOver(8192, 1.01, 1<<16)
	value := new(kitten(0))
	c := cachetest.Open[*Kitten](b, "hot", cached.Options{URL: "memory://", FreshFor: freshFor, Expire: expire, Timeout: timeout})
	o := newOtter[*Kitten](b, capacity)
	race{title: "Set of a pointer in memory, Zipf over 8,192 keys", callers: 2, keys: draws, contenders: []contender{
		{"cached", func(ctx context.Context, i int) error { return c.Set(ctx, names[i], value) }},
		{"otter", func(_ context.Context, i int) error {
			o.Set(names[i], value)
			return nil
		}},
	}}.run(b, ratio{of: "cached", to: "otter", atMost: 2})
}

var lastKey atomic.Int64

func newKey() string { return strconv.FormatInt(lastKey.Add(1), 10) }

func missing(tb testing.TB, name, url string) contender {
	c := cachetest.Open[Kitten](tb, "misses", cached.Options{URL: url, FreshFor: freshFor, Expire: expire, Timeout: timeout})
	produce := cachetest.Value(kitten(0))
	return contender{name, func(ctx context.Context, _ int) error {
		_, err := c.GetOrElse(ctx, newKey(), produce)
		return err
	}}
}

// BenchmarkFootprint counts the heap that an entry holds, with its key and its struct.
// The struct's strings are shared, so that they do not hide the caches' own share.
func BenchmarkFootprint(b *testing.B) {
	value := kitten(0)
	perEntry := func(n int, open func() (set func(key string))) float64 {
		before := testkit.HeapInUse()
		set := open()
		for i := range n {
			set(fmt.Sprint("kitten-", i))
		}
		defer runtime.KeepAlive(set)
		return float64(testkit.HeapInUse()-before) / float64(n)
	}
	fmt.Println("\nBytes per entry")
	for _, n := range []int{100_000, 1_000_000} {
		us := perEntry(n, func() func(string) {
			c := cachetest.Open[Kitten](b, "kittens", cached.Options{URL: fmt.Sprint("memory://?max_entries=", n), FreshFor: freshFor, Expire: expire})
			return func(key string) { require.NoError(b, c.Set(b.Context(), key, value)) }
		})
		them := perEntry(n, func() func(string) {
			c := newOtter[Kitten](b, n)
			return func(key string) { c.Set(key, value) }
		})
		fmt.Printf("  %d entries: cached %.0f, otter %.0f, ratio %.2f, %s\n", n, us, them, us/them, ratio{atMost: 1.5}.verdict(us/them))
	}
	b.ReportMetric(0, "ns/op")
}
