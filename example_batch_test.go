package cached_test

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/cached/cached"
)

func ExampleNewBatchLoader() {
	kittens := cached.MustNamed[string]("kittens", cached.Options{URL: "memory://"})
	defer kittens.Close()

	// A batch starts when it is full, or after Wait. A service would leave Wait at its 1 ms.
	byID := cached.NewBatchLoader(kittens, func(_ context.Context, ids []int) (map[int]string, error) {
		fmt.Println("loading", slices.Sorted(slices.Values(ids)))
		return map[int]string{1: "Tom", 2: "Tim"}, nil
	}, cached.Batch{Max: 3, Wait: time.Minute})

	var requests sync.WaitGroup
	for _, id := range []int{1, 2, 3} {
		requests.Go(func() {
			kitten, err := byID.Load(ctx, id)
			fmt.Printf("%d: %q %v\n", id, kitten, err)
		})
	}
	requests.Wait()
	// Unordered output:
	// loading [1 2 3]
	// 1: "Tom" <nil>
	// 2: "Tim" <nil>
	// 3: "" not found
}

func ExampleLoader_LoadMany() {
	kittens := cached.MustNamed[string]("kittens", cached.Options{URL: "memory://"})
	defer kittens.Close()
	byID := cached.NewLoader(kittens, func(_ context.Context, id int) (string, error) {
		if id > 2 {
			return "", cached.ErrNotFound
		}
		return fmt.Sprint("kitten ", id), nil
	})
	_ = byID.Prime(ctx, 1, "Tom")

	fmt.Println(byID.LoadMany(ctx, []int{1, 2, 3}))
	// Output: map[1:Tom 2:kitten 2] <nil>
}

func ExampleCache_SetMany() {
	kittens := cached.MustNamed[string]("kittens", cached.Options{URL: "memory://"})
	defer kittens.Close()

	_ = kittens.SetMany(ctx, map[string]string{"tom": "Tom", "tim": "Tim"}, cached.Expire(time.Hour))
	fmt.Println(kittens.GetMany(ctx, []string{"tom", "tim"}))
	// Output: map[tim:Tim tom:Tom] <nil>
}

func ExampleCache_UnsetMany() {
	kittens := cached.MustNamed[string]("kittens", cached.Options{URL: "memory://"})
	defer kittens.Close()
	_ = kittens.SetMany(ctx, map[string]string{"tom": "Tom", "tim": "Tim", "kit": "Kit"})

	// A key that is not there is no error.
	fmt.Println(kittens.UnsetMany(ctx, "tom", "tim", "rex"))
	fmt.Println(kittens.GetMany(ctx, []string{"tom", "tim", "kit"}))
	// Output:
	// <nil>
	// map[kit:Kit] <nil>
}
