package bench

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"sync"
	"testing"

	"github.com/bradfitz/gomemcache/memcache"
	rediscache "github.com/go-redis/cache/v9"
	"github.com/redis/go-redis/v9"
	"github.com/redis/rueidis"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	"github.com/cached/cached/backend"
	"github.com/cached/cached/codec/fastjson"
	"github.com/cached/cached/integration/servers"
	"github.com/cached/cached/internal/cachetest"
	_ "github.com/cached/cached/memcached"
	_ "github.com/cached/cached/redis"
)

const batchSize = 100

func BenchmarkRedis(b *testing.B) {
	addr := servers.Redis(b).Addr()
	client := redis.NewClient(&redis.Options{Addr: addr, PoolSize: poolSize})
	b.Cleanup(func() { require.NoError(b, client.Close()) })
	bare := withJSON(b, "go-redis",
		func(key string, data []byte) error { return client.Set(b.Context(), key, data, expire).Err() },
		func(ctx context.Context, key string) ([]byte, error) { return client.Get(ctx, key).Bytes() })
	onServer(b, "redis://"+addr, bare, []contender{redisCacheHit(b, client), rueidisHit(b, addr)},
		ratio{of: "go-redis/cache", to: "cached", atLeast: 2.5},
		ratio{of: "go-redis/cache", to: "cached fastjson", atLeast: 4},
		ratio{of: "rueidis", to: "cached", atLeast: 1},
	)
}

// taggedHit reads entries whose tags the caller names.
func taggedHit(tb testing.TB, url string) contender {
	c := cachetest.Open[Kitten](tb, "tagged", cached.Options{URL: url, FreshFor: freshFor, Expire: expire, Timeout: timeout})
	tags := cached.Tags("kittens", "household")
	for i, key := range keys {
		require.NoError(tb, c.Set(tb.Context(), key, kitten(i), tags))
	}
	return contender{"tagged", func(ctx context.Context, i int) error {
		k, err := c.GetOrElse(ctx, keys[i], miss, tags)
		return check(i, k.ID, err)
	}}
}

// BenchmarkOneKey counts the reads that reach Redis when 500 callers ask for one key at once.
func BenchmarkOneKey(b *testing.B) {
	const callers = 500
	server := servers.Redis(b)
	c := ours("cached", filled(b, cached.Options{URL: "redis://" + server.Addr()}))
	reads := overRounds(func(int) float64 {
		var wg sync.WaitGroup
		before, start := server.Info("keyspace_hits"), make(chan struct{})
		for range callers {
			wg.Go(func() {
				<-start
				assert.NoError(b, c.call(b.Context(), 0))
			})
		}
		close(start)
		wg.Wait()
		return float64(server.Info("keyspace_hits") - before)
	})
	fmt.Printf("\n%d simultaneous reads of one key: %.0f on the server\n", callers, quantile(reads, 0.5))
	b.ReportMetric(0, "ns/op")
}

func BenchmarkMemcached(b *testing.B) {
	addr := servers.Memcached(b).Addr()
	client := memcache.New(addr)
	client.MaxIdleConns, client.Timeout = poolSize, timeout
	b.Cleanup(func() { require.NoError(b, client.Close()) })
	bare := withJSON(b, "gomemcache",
		func(key string, data []byte) error { return client.Set(&memcache.Item{Key: key, Value: data}) },
		func(_ context.Context, key string) ([]byte, error) {
			item, err := client.Get(key)
			if err != nil {
				return nil, err
			}
			return item.Value, nil
		})
	onServer(b, "memcached://"+addr, bare, nil,
		ratio{of: "gomemcache", to: "cached", atLeast: 2.5},
		ratio{of: "gomemcache", to: "cached fastjson", atLeast: 4},
	)
}

func onServer(b *testing.B, url string, bare contender, peers []contender, ratios ...ratio) {
	fmt.Println("\nServers:", servers.Source(b))
	url += fmt.Sprint("?pool_size=", poolSize)
	plain, fast := filled(b, cached.Options{URL: url}), filled(b, cached.Options{URL: url, Codec: fastjson.Codec})
	us := []contender{ours("cached", plain), ours("cached fastjson", fast), bare}

	b.Run("crowd", func(b *testing.B) {
		race{title: "Hit", callers: 64, keys: uniform, timed: true, contenders: append(us, peers...)}.run(b, ratios...)
	})
	b.Run("alone", func(b *testing.B) {
		race{title: "Hit", callers: 1, keys: uniform, timed: true, contenders: us}.run(b, ratio{of: "cached", to: bare.name, atMost: 1.15})
	})
	b.Run("tagged", func(b *testing.B) {
		race{title: "Hit with two tags", callers: 1, keys: uniform, timed: true, contenders: []contender{
			taggedHit(b, url), ours("untagged", plain),
		}}.run(b, ratio{of: "tagged", to: "untagged", atMost: 1.3})
	})
	b.Run("batch", func(b *testing.B) {
		race{title: "100 hits", callers: 1, keys: uniform, contenders: []contender{
			batch("batch", plain), singly("singly", plain), batch("batch fastjson", fast), singly("singly fastjson", fast),
			tripAlone(b, url), decodeAlone(b),
		}}.run(b, ratio{of: "singly", to: "batch", atLeast: 10}, ratio{of: "singly fastjson", to: "batch fastjson", atLeast: 10})
	})
}

// withJSON is a bare client with encoding/json.
func withJSON(tb testing.TB, name string, set func(string, []byte) error, get func(context.Context, string) ([]byte, error)) contender {
	for i, key := range keys {
		data, err := json.Marshal(kitten(i))
		require.NoError(tb, err)
		require.NoError(tb, set(key, data))
	}
	return contender{name, func(ctx context.Context, i int) error {
		var k Kitten
		data, err := get(ctx, keys[i])
		if err == nil {
			err = json.Unmarshal(data, &k)
		}
		return check(i, k.ID, err)
	}}
}

func rueidisHit(tb testing.TB, addr string) contender {
	client, err := rueidis.NewClient(rueidis.ClientOption{InitAddress: []string{addr}, DisableCache: true})
	require.NoError(tb, err)
	tb.Cleanup(client.Close)
	return withJSON(tb, "rueidis",
		func(key string, data []byte) error {
			return client.Do(tb.Context(), client.B().Set().Key(key).Value(string(data)).Ex(expire).Build()).Error()
		},
		func(ctx context.Context, key string) ([]byte, error) {
			return client.Do(ctx, client.B().Get().Key(key).Build()).AsBytes()
		})
}

// redisCacheHit uses go-redis/cache with its own codec, MessagePack.
func redisCacheHit(tb testing.TB, client *redis.Client) contender {
	c := rediscache.New(&rediscache.Options{Redis: client, StatsEnabled: true})
	var own [keyCount]string
	for i, key := range keys {
		own[i] = "peer:" + key
		require.NoError(tb, c.Set(&rediscache.Item{Ctx: tb.Context(), Key: own[i], Value: kitten(i), TTL: expire}))
	}
	do := func(*rediscache.Item) (any, error) { return nil, errMiss }
	return contender{"go-redis/cache", func(ctx context.Context, i int) error {
		var k Kitten
		err := c.Once(&rediscache.Item{Ctx: ctx, Key: own[i], Value: &k, TTL: expire, Do: do})
		return check(i, k.ID, err)
	}}
}

func batch(name string, c *cached.Cache[Kitten]) contender {
	produce := func(context.Context, []string) (map[string]Kitten, error) { return nil, errMiss }
	return contender{name, func(ctx context.Context, i int) error {
		i = min(i, keyCount-batchSize)
		values, err := c.GetManyOrElse(ctx, keys[i:i+batchSize], produce)
		return check(batchSize, len(values), err)
	}}
}

// tripAlone and decodeAlone are the two parts of a batch that no cache can spare.
func tripAlone(tb testing.TB, url string) contender {
	b, err := backend.Open(url)
	require.NoError(tb, err)
	tb.Cleanup(func() { require.NoError(tb, b.Close()) })
	var whole [keyCount]string
	for i, key := range keys {
		whole[i] = "kittens:" + key
	}
	return contender{"the trip alone", func(_ context.Context, i int) error {
		results := b.(backend.MultiGetter).GetMany(context.Background(), whole[min(i, keyCount-batchSize):][:batchSize])
		if last := results[batchSize-1]; !last.Found {
			return errors.Join(errMiss, last.Err)
		}
		return nil
	}}
}

func decodeAlone(tb testing.TB) contender {
	data, err := json.Marshal(kitten(0))
	require.NoError(tb, err)
	return contender{"encoding/json alone", func(context.Context, int) (err error) {
		for n := 0; n < batchSize && err == nil; n++ {
			err = json.Unmarshal(data, new(Kitten))
		}
		return err
	}}
}

func singly(name string, c *cached.Cache[Kitten]) contender {
	one := ours(name, c)
	return contender{name, func(ctx context.Context, i int) (err error) {
		for n := 0; n < batchSize && err == nil; n++ {
			err = one.call(ctx, min(i, keyCount-batchSize)+n)
		}
		return err
	}}
}
