package redis_test

import (
	"fmt"

	goredis "github.com/redis/go-redis/v9"

	"github.com/cached/cached"
	"github.com/cached/cached/redis"
)

func ExampleNew() {
	client := goredis.NewClient(&goredis.Options{Addr: "cache.invalid:6379"})
	defer client.Close()

	// Nothing connects until the first call, so the server need not be up.
	kittens, err := cached.New[string]("kittens", cached.Options{Backend: redis.New(client)})
	fmt.Println(err, kittens.Close())
	// Output: <nil> <nil>
}
