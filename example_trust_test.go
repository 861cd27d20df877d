package cached_test

import (
	"context"
	"fmt"

	"github.com/cached/cached"
)

func ExampleOptions_group() {
	opts := cached.Options{URL: "memory://", Group: "shop"}
	prices := cached.MustNamed[int]("prices", opts)
	pages := cached.MustNamed[string]("pages", opts)
	defer prices.Close()
	defer pages.Close()

	cents := 2500
	query := func(context.Context) (int, error) { return cents, nil }
	render := func(ctx context.Context) (string, error) {
		price, err := prices.GetOrElse(ctx, "7", query, cached.Tags("product:7"))
		return fmt.Sprint("Kettle: ", price), err
	}
	fmt.Println(pages.GetOrElse(ctx, "/kettle", render))

	cents = 1900
	_ = prices.InvalidateTags(ctx, "product:7") // The page has this tag too.
	fmt.Println(pages.GetOrElse(ctx, "/kettle", render))
	// Output:
	// Kettle: 2500 <nil>
	// Kettle: 1900 <nil>
}

func ExampleOptions_audit() {
	kittens := cached.MustNamed[string]("kittens", cached.Options{URL: "memory://", Mode: cached.ModeShadow, Audit: 1})
	defer kittens.Close()

	for _, name := range []string{"Tom", "Tom", "Thomas"} { // Nobody calls Unset after the change.
		fmt.Println(kittens.GetOrElse(ctx, "1", func(context.Context) (string, error) { return name, nil }))
	}
	stats := kittens.Stats()
	fmt.Println(stats.FreshHits, "hits,", stats.Mismatches, "wrong")
	// Output:
	// Tom <nil>
	// Tom <nil>
	// Thomas <nil>
	// 2 hits, 1 wrong
}

func ExampleCache_SetMode() {
	kittens := cached.MustNamed[string]("kittens", cached.Options{URL: "memory://"})
	defer kittens.Close()

	// Have your feature flags call this in each instance.
	onFlag := func(value string) error {
		var mode cached.Mode
		if err := mode.UnmarshalText([]byte(value)); err != nil {
			return err
		}
		return kittens.SetMode(mode)
	}
	fmt.Println(onFlag("off"), kittens.Mode())
	// Output: <nil> off
}

func ExampleBypass() {
	kittens := cached.MustNamed[string]("kittens", cached.Options{URL: "memory://"})
	defer kittens.Close()
	_ = kittens.Set(ctx, "1", "Tom")

	inTransaction := cached.Bypass(ctx)
	fmt.Println(kittens.GetOrElse(inTransaction, "1", func(context.Context) (string, error) { return "Thomas, uncommitted", nil }))
	fmt.Println(kittens.Get(ctx, "1"))
	// Output:
	// Thomas, uncommitted <nil>
	// Tom true <nil>
}
