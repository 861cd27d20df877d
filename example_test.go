package cached_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/cached/cached"
	"github.com/cached/cached/codec"
	"github.com/cached/cached/memory"
)

var ctx = context.Background()

func fetchTom(context.Context) (string, error) {
	fmt.Println("asking the origin")
	return "Tom", nil
}

func Example() {
	kittens := cached.MustNamed[string]("kittens", cached.Options{URL: "memory://", FreshFor: time.Minute, Expire: time.Hour})
	defer kittens.Close()

	fmt.Println(kittens.GetOrElse(ctx, "tom", fetchTom))
	fmt.Println(kittens.GetOrElse(ctx, "tom", fetchTom))
	// Output:
	// asking the origin
	// Tom <nil>
	// Tom <nil>
}

func ExampleNamed() {
	first, _ := cached.Named[string]("kittens", cached.Options{URL: "memory://"})
	again, _ := cached.Named[string]("kittens", cached.Options{})
	fmt.Println(first == again, cached.Names())
	fmt.Println(cached.Drop("kittens"), cached.Names())
	// Output:
	// true [kittens]
	// <nil> []
}

func ExampleCache_GetOrElseInfo() {
	kittens := cached.MustNamed[string]("kittens", cached.Options{URL: "memory://"})
	defer kittens.Close()
	_ = kittens.Set(ctx, "tom", "Old Tom", cached.FreshFor(time.Millisecond))
	time.Sleep(time.Millisecond)

	kitten, info, _ := kittens.GetOrElseInfo(ctx, "tom", func(context.Context) (string, error) { return "Tom", nil })
	fmt.Println(kitten, "is", info.Source)
	// Output: Old Tom is stale
}

func ExampleCache_SetFunc() {
	kittens := cached.MustNamed[string]("kittens", cached.Options{URL: "memory://"})
	defer kittens.Close()

	_, _ = kittens.SetFunc(ctx, "tom", fetchTom)
	fmt.Println(kittens.Get(ctx, "tom"))
	_ = kittens.Unset(ctx, "tom")
	_, found, _ := kittens.Get(ctx, "tom")
	fmt.Println(found)
	// Output:
	// asking the origin
	// Tom true <nil>
	// false
}

func ExampleCache_SetDefaults() {
	kittens := cached.MustNamed[string]("kittens", cached.Options{FreshFor: time.Minute})
	defer kittens.Close()

	_ = kittens.SetDefaults(cached.Expire(time.Hour))
	fmt.Println(kittens.Defaults().FreshFor, kittens.Defaults().Expire)
	// Output: 1m0s 1h0m0s
}

func ExampleCache_GetManyOrElse() {
	kittens := cached.MustNamed[string]("kittens", cached.Options{URL: "memory://"})
	defer kittens.Close()
	_ = kittens.Set(ctx, "tom", "Tom")

	found, err := kittens.GetManyOrElse(ctx, []string{"tom", "tim", "rex"},
		func(_ context.Context, missing []string) (map[string]string, error) {
			fmt.Println("loading", missing)
			return map[string]string{"tim": "Tim"}, nil
		})
	fmt.Println(found, err)
	// Output:
	// loading [tim rex]
	// map[tim:Tim tom:Tom] <nil>
}

func ExampleCache_InvalidateTags() {
	kittens := cached.MustNamed[string]("kittens", cached.Options{URL: "memory://"})
	defer kittens.Close()
	_ = kittens.Set(ctx, "tom", "Tom", cached.Tags("owner:ann"))
	_ = kittens.Set(ctx, "tim", "Tim", cached.Tags("owner:bob"))

	_ = kittens.InvalidateTags(ctx, "owner:ann")
	fmt.Println(kittens.GetMany(ctx, []string{"tom", "tim"}))
	// Output: map[tim:Tim] <nil>
}

func ExampleCache_Clear() {
	kittens := cached.MustNamed[string]("kittens", cached.Options{URL: "memory://"})
	defer kittens.Close()
	_ = kittens.Set(ctx, "tom", "Tom")

	_ = kittens.Clear(ctx)
	fmt.Println(kittens.GetMany(ctx, []string{"tom"}))
	// Output: map[] <nil>
}

func ExampleOverride() {
	kittens := cached.MustNamed[string]("kittens", cached.Options{URL: "memory://"})
	defer kittens.Close()

	fmt.Println(kittens.GetOrElse(ctx, "tom", func(ctx context.Context) (string, error) {
		cached.Override(ctx, cached.NoStore())
		return "a partial Tom", nil
	}))
	fmt.Println(kittens.GetMany(ctx, []string{"tom"}))
	// Output:
	// a partial Tom <nil>
	// map[] <nil>
}

func ExampleHold() {
	kittens := cached.MustNamed[string]("kittens", cached.Options{Hold: cached.Hold{Max: -1}})
	defer kittens.Close()

	// While one caller's producer runs, a second caller finds no queue to join.
	_, _ = kittens.GetOrElse(ctx, "tom", func(context.Context) (string, error) {
		_, err := kittens.GetOrElse(ctx, "tom", fetchTom)
		fmt.Println(errors.Is(err, cached.ErrHoldFull))
		return "Tom", nil
	})
	// Output: true
}

func ExampleOptions_staleIfError() {
	kittens := cached.MustNamed[string]("kittens", cached.Options{
		URL: "memory://", Expire: time.Millisecond, StaleIfError: time.Hour, Logger: slog.New(slog.DiscardHandler),
	})
	defer kittens.Close()
	_ = kittens.Set(ctx, "tom", "Old Tom")
	time.Sleep(time.Millisecond)

	kitten, info, err := kittens.GetOrElseInfo(ctx, "tom", func(context.Context) (string, error) { return "", errors.New("outage") })
	fmt.Println(kitten, err, info.Source, info.LoadErr)
	// Output: Old Tom <nil> fallback outage
}

func ExampleOptions_notFoundFor() {
	kittens := cached.MustNamed[string]("kittens", cached.Options{URL: "memory://", NotFoundFor: time.Minute})
	defer kittens.Close()

	for range 2 {
		_, err := kittens.GetOrElse(ctx, "rex", func(context.Context) (string, error) {
			fmt.Println("asking the origin")
			return "", cached.ErrNotFound
		})
		fmt.Println(err)
	}
	// Output:
	// asking the origin
	// not found
	// not found
}

func ExampleOptions_loadTimeout() {
	kittens := cached.MustNamed[string]("kittens", cached.Options{LoadTimeout: time.Millisecond})
	defer kittens.Close()

	_, err := kittens.GetOrElse(ctx, "tom", func(ctx context.Context) (string, error) {
		<-ctx.Done()
		return "", ctx.Err()
	})
	fmt.Println(err)
	// Output: cached: "kittens": timed out
}

func ExampleOptions_copy() {
	toys := cached.MustNamed[[]string]("toys", cached.Options{URL: "memory://", Copy: true})
	defer toys.Close()
	_ = toys.Set(ctx, "tom", []string{"yarn"})

	mine, _, _ := toys.Get(ctx, "tom")
	mine[0] = "shreds"
	fmt.Println(toys.Get(ctx, "tom"))
	// Output: [yarn] true <nil>
}

// server stands in for memcached or Redis: a cache sees only its bytes.
type server struct{ *memory.Backend }

func newServer() server {
	b, _ := memory.New(memory.Options{})
	return server{b}
}

func ExampleOptions_lease() {
	opts := cached.Options{Backend: newServer(), Lease: 5 * time.Second}
	here, _ := cached.New[string]("kittens", opts)
	defer here.Close()
	there, _ := cached.New[string]("kittens", opts)
	defer there.Close()

	// Another process's write beats a load that began before it.
	_, _ = here.GetOrElse(ctx, "tom", func(context.Context) (string, error) {
		return "Old Tom", there.Set(ctx, "tom", "New Tom")
	})
	fmt.Println(here.Get(ctx, "tom"))
	// Output: New Tom true <nil>
}

func ExampleNear() {
	kittens := cached.MustNamed[string]("kittens", cached.Options{Backend: newServer(), Near: cached.Near{MaxEntries: 10_000}})
	defer kittens.Close()

	for range 3 {
		_, _ = kittens.GetOrElse(ctx, "tom", fetchTom)
	}
	fmt.Println(kittens.Stats().NearHits, "near hits")
	// Output:
	// asking the origin
	// 2 near hits
}

func ExampleOptions_codec() {
	store := newServer()
	pages := cached.MustNamed[string]("pages", cached.Options{Backend: store, Codec: codec.Raw, CompressAbove: 1024})
	defer pages.Close()

	_ = pages.Set(ctx, "home", strings.Repeat("purr ", 10_000))
	page, _, _ := pages.Get(ctx, "home")
	stored, _, _ := store.Get(ctx, "pages:home")
	fmt.Println(len(page), len(stored) < 100)
	// Output: 50000 true
}

func ExampleObserver() {
	counts := map[string]int{}
	kittens := cached.MustNamed[string]("kittens", cached.Options{URL: "memory://", Observer: cached.Observer{
		OnEvent: func(_ context.Context, event cached.Event) { counts[event.Kind.String()]++ },
	}})
	defer kittens.Close()

	_, _ = kittens.GetOrElse(ctx, "tom", fetchTom)
	_, _ = kittens.GetOrElse(ctx, "tom", fetchTom)
	fmt.Println(slices.Sorted(maps.Keys(counts)))
	// Output:
	// asking the origin
	// [fresh_hit load miss]
}

func ExampleNewLoader() {
	kittens := cached.MustNamed[string]("kittens", cached.Options{URL: "memory://"})
	defer kittens.Close()
	byID := cached.NewLoader(kittens, func(_ context.Context, id int) (string, error) { return fmt.Sprint("kitten ", id), nil })

	_ = byID.Prime(ctx, 7, "Tom")
	fmt.Println(byID.Load(ctx, 7))
	_ = byID.Clear(ctx, 7)
	fmt.Println(byID.Load(ctx, 7))
	// Output:
	// Tom <nil>
	// kitten 7 <nil>
}

func ExampleMemoize() {
	square := cached.Memoize(time.Minute, func(_ context.Context, n int) (int, error) {
		fmt.Println("computing")
		return n * n, nil
	})
	fmt.Println(square(ctx, 7))
	fmt.Println(square(ctx, 7))
	// Output:
	// computing
	// 49 <nil>
	// 49 <nil>
}

func ExampleOnDemand() {
	search := cached.OnDemand(
		func(_ context.Context, words []string) (int, error) {
			fmt.Println("searching")
			return len(words), nil
		},
		func(words []string) (string, bool) { return fmt.Sprintf("%q", words), true },
	)
	// Simultaneous calls would share one run. These are apart, and nothing is kept.
	fmt.Println(search(ctx, []string{"grey", "tabby"}))
	fmt.Println(search(ctx, []string{"grey", "tabby"}))
	// Output:
	// searching
	// 2 <nil>
	// searching
	// 2 <nil>
}

func ExampleProducer_callback() {
	kittens := cached.MustNamed[string]("kittens", cached.Options{})
	defer kittens.Close()
	findKitten := func(name string, done func(string, error)) { go done(name, nil) }

	produce := func(ctx context.Context) (string, error) {
		type result struct {
			kitten string
			err    error
		}
		results := make(chan result, 1)
		findKitten("Tom", func(kitten string, err error) { results <- result{kitten, err} })
		select {
		case r := <-results:
			return r.kitten, r.err
		case <-ctx.Done():
			return "", ctx.Err()
		}
	}
	fmt.Println(kittens.GetOrElse(ctx, "tom", produce))
	// Output: Tom <nil>
}
