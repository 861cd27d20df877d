package memcached_test

import (
	"fmt"

	"github.com/cached/cached"
	_ "github.com/cached/cached/memcached"
)

func Example() {
	// Nothing connects until the first call, so the servers need not be up.
	kittens, err := cached.New[string]("kittens", cached.Options{URL: "memcached://a.invalid,b.invalid?pool_size=15"})
	fmt.Println(err, kittens.Close())
	// Output: <nil> <nil>
}
