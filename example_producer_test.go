package cached_test

import (
	"context"
	"fmt"
	"time"

	"github.com/cached/cached"
)

func ExampleOverride_tags() {
	searches := cached.MustNamed[[]string]("searches", cached.Options{URL: "memory://"})
	defer searches.Close()

	search := func(ctx context.Context) ([]string, error) {
		fmt.Println("searching")
		found := []string{"tom", "tim"}
		cached.Override(ctx, cached.Tags(found...))
		return found, nil
	}
	fmt.Println(searches.GetOrElse(ctx, "tabby", search))

	_ = searches.InvalidateTags(ctx, "rex") // He is not in the result.
	fmt.Println(searches.GetOrElse(ctx, "tabby", search))

	_ = searches.InvalidateTags(ctx, "tim")
	fmt.Println(searches.GetOrElse(ctx, "tabby", search))
	// Output:
	// searching
	// [tom tim] <nil>
	// [tom tim] <nil>
	// searching
	// [tom tim] <nil>
}

func ExampleOverrideKey() {
	kittens := cached.MustNamed[string]("kittens", cached.Options{URL: "memory://"})
	defer kittens.Close()

	keys := []string{"tom", "tim"}
	_, _ = kittens.GetManyOrElse(ctx, keys, func(ctx context.Context, _ []string) (map[string]string, error) {
		cached.OverrideKey(ctx, "tom", cached.Tags("owner:ann"))
		cached.OverrideKey(ctx, "tim", cached.Tags("owner:bob"))
		return map[string]string{"tom": "Tom", "tim": "Tim"}, nil
	})

	_ = kittens.InvalidateTags(ctx, "owner:ann")
	fmt.Println(kittens.GetMany(ctx, keys))
	// Output: map[tim:Tim] <nil>
}

func ExamplePrevious() {
	diaries := cached.MustNamed[string]("diaries", cached.Options{URL: "memory://", StaleIfError: time.Hour})
	defer diaries.Close()
	_ = diaries.Set(ctx, "tom", "ate", cached.Expire(time.Millisecond))
	time.Sleep(time.Millisecond)

	update := func(ctx context.Context) (string, error) {
		if diary, ok := cached.Previous[string](ctx); ok {
			return diary + ", slept", nil // Fetch only what is new.
		}
		return "the whole diary", nil
	}
	fmt.Println(diaries.GetOrElse(ctx, "tom", update))

	// A value that was removed is nothing to build on.
	_ = diaries.Unset(ctx, "tom")
	fmt.Println(diaries.GetOrElse(ctx, "tom", update))
	// Output:
	// ate, slept <nil>
	// the whole diary <nil>
}
