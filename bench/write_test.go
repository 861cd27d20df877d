package bench

import (
	"context"
	"fmt"
	"testing"
	"time"

	rediscache "github.com/go-redis/cache/v9"
	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	"github.com/cached/cached/integration/servers"
	"github.com/cached/cached/internal/cachetest"
)

const warmSize = 5000

func BenchmarkRedisWrites(b *testing.B) {
	addr := servers.Redis(b).Addr()
	url := fmt.Sprint("redis://", addr, "?pool_size=", poolSize)
	client := redis.NewClient(&redis.Options{Addr: addr, PoolSize: poolSize})
	b.Cleanup(func() { require.NoError(b, client.Close()) })
	peer := rediscache.New(&rediscache.Options{Redis: client, StatsEnabled: true})
	opts := cached.Options{URL: url, FreshFor: freshFor, Expire: expire, Timeout: timeout}
	c := cachetest.Open[Kitten](b, "kittens", opts)

	setters := []contender{
		{"cached", func(ctx context.Context, i int) error { return c.Set(ctx, keys[i], kitten(i)) }},
		{"go-redis/cache", func(ctx context.Context, i int) error {
			return peer.Set(&rediscache.Item{Ctx: ctx, Key: keys[i], Value: kitten(i), TTL: expire})
		}},
	}
	b.Run("crowd", func(b *testing.B) {
		race{title: "Set", callers: 64, keys: uniform, timed: true, contenders: setters}.run(b, ratio{of: "cached", to: "go-redis/cache", atMost: 0.6})
	})
	b.Run("alone", func(b *testing.B) {
		race{title: "Set", callers: 1, keys: uniform, timed: true, contenders: setters}.run(b, ratio{of: "cached", to: "go-redis/cache", atMost: 1.15})
	})
	b.Run("miss", func(b *testing.B) {
		produce := func(*rediscache.Item) (any, error) { return kitten(0), nil }
		race{title: "Miss", callers: 64, keys: uniform, timed: true, contenders: []contender{
			missing(b, "cached", url),
			{"go-redis/cache", func(ctx context.Context, _ int) error {
				return peer.Once(&rediscache.Item{Ctx: ctx, Key: newKey(), Value: new(Kitten), TTL: expire, Do: produce})
			}},
		}}.run(b, ratio{of: "cached", to: "go-redis/cache", atMost: 0.7})
	})
	b.Run("bulk", func(b *testing.B) {
		values := make(map[string]Kitten, warmSize)
		for i, key := range keys[:warmSize] {
			values[key] = kitten(i)
		}
		oneByOne := func(do func(ctx context.Context, i int) error) func(context.Context, int) error {
			return func(ctx context.Context, _ int) (err error) {
				for i := 0; i < warmSize && err == nil; i++ {
					err = do(ctx, i)
				}
				return err
			}
		}
		race{title: "Writing 5,000 keys", callers: 1, keys: uniform, contenders: []contender{
			{"SetMany", func(ctx context.Context, _ int) error { return c.SetMany(ctx, values) }},
			{"Set", oneByOne(setters[0].call)},
			{"UnsetMany", func(ctx context.Context, _ int) error { return c.UnsetMany(ctx, keys[:warmSize]...) }},
			{"Unset", oneByOne(func(ctx context.Context, i int) error { return c.Unset(ctx, keys[i]) })},
		}}.run(b, ratio{of: "Set", to: "SetMany", atLeast: 10}, ratio{of: "Unset", to: "UnsetMany", atLeast: 10})
	})
	b.Run("warm", func(b *testing.B) {
		shared := opts
		shared.Lease, shared.Near = 10*time.Second, cached.Near{MaxEntries: 2 * warmSize}
		race{title: "Warming 5,000 keys", callers: 1, keys: uniform, contenders: []contender{
			warming(b, "plain", opts), warming(b, "lease and near", shared),
		}}.run(b, ratio{of: "lease and near", to: "plain", atMost: 4})
	})
}

// warming loads a batch of keys that are all new.
func warming(tb testing.TB, name string, opts cached.Options) contender {
	c := cachetest.Open[Kitten](tb, name, opts)
	produce := func(_ context.Context, keys []string) (map[string]Kitten, error) {
		values := make(map[string]Kitten, len(keys))
		for i, key := range keys {
			values[key] = kitten(i)
		}
		return values, nil
	}
	return contender{name, func(ctx context.Context, _ int) error {
		cold := make([]string, warmSize)
		for i := range cold {
			cold[i] = newKey()
		}
		values, err := c.GetManyOrElse(ctx, cold, produce)
		return check(warmSize, len(values), err)
	}}
}
