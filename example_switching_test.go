package cached_test

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/cached/cached"
)

func Example_fromGoCache() {
	names := cached.MustNamed[string]("names", cached.Options{URL: "memory://", Expire: 5 * time.Minute})
	defer names.Close()

	_ = names.Set(ctx, "tom", "Tom", cached.Expire(time.Hour))
	fmt.Println(names.Get(ctx, "tom"))
	// Output: Tom true <nil>
}

func Example_fromLRU() {
	type seat struct{ Row, Number int }
	guests := cached.MustNamed[string]("guests", cached.Options{URL: "memory://?max_entries=128"})
	defer guests.Close()

	key := cached.KeyOf(seat{Row: 4, Number: 2})
	_ = guests.Set(ctx, key, "Tom")
	guest, found, _ := guests.Get(ctx, key)
	fmt.Println(key, guest, found)
	// Output: 4:2 Tom true
}

func Example_fromSingleflight() {
	reports := cached.MustNamed[string]("reports", cached.Options{URL: "noop://"})
	defer reports.Close()

	fmt.Println(reports.GetOrElse(ctx, "daily", func(context.Context) (string, error) {
		return "42 kittens", nil
	}))
	// Output: 42 kittens <nil>
}

func Example_fromRedisCache() {
	url := "memory://"
	prices := cached.MustNamed[int]("prices", cached.Options{
		URL:    url, // such as redis://localhost:6379
		Expire: time.Hour,
		Near:   cached.Near{MaxEntries: 1000, For: time.Minute},
	})
	defer prices.Close()

	fmt.Println(prices.GetOrElse(ctx, "tuna", func(context.Context) (int, error) { return 3, nil }))
	// Output: 3 <nil>
}

func Example_fromDataloader() {
	users := cached.MustNamed[string]("users", cached.Options{URL: "memory://", Expire: time.Minute})
	defer users.Close()

	byID := cached.NewBatchLoader(users, func(_ context.Context, _ []int) (map[int]string, error) {
		return map[int]string{1: "Tom"}, cached.KeyErrors[int]{2: errors.New("damaged row")}
	}, cached.Batch{})

	found, err := byID.LoadMany(ctx, []int{1, 2, 3})
	failed, _ := errors.AsType[cached.KeyErrors[int]](err)
	fmt.Println(found, failed[2])
	// Output: map[1:Tom] damaged row
}
