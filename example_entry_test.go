package cached_test

import (
	"fmt"
	"time"

	"github.com/cached/cached"
)

func ExampleJoinKey() {
	fmt.Println(cached.JoinKey("acme", "42", "en"))
	fmt.Println(cached.JoinKey("acme:42", "en"))
	// Output:
	// acme:42:en
	// acme%3A42:en
}

func ExampleOptions_version() {
	store := newServer()
	before, _ := cached.New[int]("prices", cached.Options{Backend: store})
	defer before.Close()
	_ = before.Set(ctx, "milk", 2)

	// The next deploy counts in cents, and must not read 2 dollars as 2 cents.
	after, _ := cached.New[int]("prices", cached.Options{Backend: store, Version: "cents"})
	defer after.Close()

	fmt.Println(before.Get(ctx, "milk"))
	fmt.Println(after.Get(ctx, "milk"))
	// Output:
	// 2 true <nil>
	// 0 false <nil>
}

func ExampleCache_Inspect() {
	kittens := cached.MustNamed[string]("kittens", cached.Options{Backend: newServer(), Expire: time.Hour})
	defer kittens.Close()
	_ = kittens.Set(ctx, "tom", "Tom", cached.Tags("owner:ann", "tabby"))
	_ = kittens.InvalidateTags(ctx, "owner:ann")

	// Why is Tom a miss?
	entry, _ := kittens.Inspect(ctx, "tom")
	fmt.Println(entry.Found, entry.State)
	for _, tag := range entry.Tags {
		fmt.Println(tag.Name, tag.Invalidated)
	}
	// Output:
	// true invalidated
	// owner:ann true
	// tabby false
}

func ExampleCache_Ping() {
	store := &failingServer{Backend: newServer()}
	kittens := cached.MustNamed[string]("kittens", cached.Options{Backend: store})
	defer kittens.Close()

	fmt.Println(kittens.Ping(ctx))
	store.down.Store(true)
	fmt.Println(kittens.Ping(ctx))
	// Output:
	// <nil>
	// cached: "kittens": ping: connection refused
}
