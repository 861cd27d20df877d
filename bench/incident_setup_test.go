package bench

import (
	"context"
	"fmt"
	"testing"
	"time"

	rediscache "github.com/go-redis/cache/v9"
	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"github.com/stretchr/testify/require"
	"github.com/viccon/sturdyc"

	"github.com/cached/cached"
	"github.com/cached/cached/internal/cachetest"
)

const redisTimeout = 100 * time.Millisecond

type readKitten func(ctx context.Context, i int) (Kitten, error)

// opener opens a cache on the Redis at addr. local says whether it keeps copies in the process.
type opener func(tb testing.TB, addr string, origin *weakOrigin, local bool) readKitten

// incidentSetups has those with no local tier first, as they are the first to be warm. A local tier has room for every key.
var incidentSetups = []struct {
	name  string
	local bool
	open  opener
}{
	{"cached without Near", false, oursInIncident(time.Minute)},
	{"go-redis/cache", false, redisCacheInIncident},
	{"cached with Near", true, oursInIncident(time.Minute)},
	{"cached with Near, FreshFor 1 h", true, oursInIncident(time.Hour)},
	{"go-redis/cache with LocalCache", true, redisCacheInIncident},
	{"sturdyc", true, sturdycInIncident},
}

// production returns the README's options, with Near.
func production(addr string) cached.Options {
	return cached.Options{
		URL:          fmt.Sprint("redis://", addr, "?pool_size=", poolSize),
		FreshFor:     time.Minute,
		Expire:       time.Hour,
		NotFoundFor:  10 * time.Second,
		Jitter:       0.1,
		Timeout:      redisTimeout,
		LoadTimeout:  5 * time.Second,
		StaleIfError: time.Hour,
		SoftTimeout:  500 * time.Millisecond,
		MaxLoads:     20,
		StandbyFor:   10 * time.Second,
		Lease:        2 * time.Second,
		Near:         cached.Near{MaxEntries: capacity},
	}
}

// oursInIncident goes back to the origin for a value that is older than fresh. The peers never do.
func oursInIncident(fresh time.Duration) opener {
	return func(tb testing.TB, addr string, origin *weakOrigin, local bool) readKitten {
		opts := production(addr)
		opts.FreshFor = fresh
		opts.MaxLoads = cap(origin.workers)
		opts.StandbyFor = *localFor
		opts.Near.For = *localFor
		if !local {
			opts.Near = cached.Near{}
		}
		return readThrough(tb, opts, origin)
	}
}

func readThrough(tb testing.TB, opts cached.Options, origin *weakOrigin) readKitten {
	c := cachetest.Open[Kitten](tb, "kittens", opts)
	return func(ctx context.Context, i int) (Kitten, error) {
		return c.GetOrElse(ctx, keys[i], func(ctx context.Context) (Kitten, error) { return origin.fetch(ctx, i) })
	}
}

func redisCacheInIncident(tb testing.TB, addr string, origin *weakOrigin, local bool) readKitten {
	opts := &rediscache.Options{Redis: promptClient(tb, addr)}
	if local {
		opts.LocalCache = rediscache.NewTinyLFU(capacity, *localFor)
	}
	c := rediscache.New(opts)
	return func(ctx context.Context, i int) (k Kitten, err error) {
		err = c.Once(&rediscache.Item{Ctx: ctx, Key: keys[i], Value: &k, TTL: expire, Do: func(*rediscache.Item) (any, error) {
			return origin.fetch(ctx, i)
		}})
		return k, err
	}
}

// sturdycInIncident has a long TTL with early refreshes, as its README advises. It renews a copy
// in the background at the age at which go-redis/cache drops one: localFor, and up to a tenth more.
func sturdycInIncident(tb testing.TB, addr string, origin *weakOrigin, _ bool) readKitten {
	c := sturdyc.New[Kitten](capacity, 64, expire, 10,
		sturdyc.WithEarlyRefreshes(*localFor, *localFor*11/10, freshFor, time.Second),
		sturdyc.WithDistributedStorage(sturdycRedis{client: promptClient(tb, addr)}),
		sturdyc.WithNoContinuousEvictions(), // Nothing could stop that goroutine.
	)
	return func(ctx context.Context, i int) (Kitten, error) {
		return c.GetOrFetch(ctx, keys[i], func(ctx context.Context) (Kitten, error) { return origin.fetch(ctx, i) })
	}
}

// sturdycRedis is the store that sturdyc leaves to its user. Its interface has no place for an error.
type sturdycRedis struct {
	sturdyc.DistributedStorage // The incident has no batches.
	client                     *redis.Client
}

func (s sturdycRedis) Get(ctx context.Context, key string) ([]byte, bool) {
	data, err := s.client.Get(ctx, key).Bytes()
	return data, err == nil
}

func (s sturdycRedis) Set(ctx context.Context, key string, data []byte) {
	s.client.Set(ctx, key, data, expire)
}

// promptClient gives up on a command after redisTimeout, as ours does. With go-redis's
// defaults, a frozen server would use up each caller's whole deadline.
func promptClient(tb testing.TB, addr string) *redis.Client {
	logging.Disable()
	client := redis.NewClient(&redis.Options{Addr: addr, PoolSize: poolSize, ContextTimeoutEnabled: true, MaxRetries: 1, DialerRetries: 1})
	client.AddHook(commandTimeout{})
	tb.Cleanup(func() { require.NoError(tb, client.Close()) })
	return client
}

type commandTimeout struct{}

func (commandTimeout) DialHook(next redis.DialHook) redis.DialHook { return next }

func (commandTimeout) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return next
}

func (commandTimeout) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		ctx, cancel := context.WithTimeout(ctx, redisTimeout)
		defer cancel()
		return next(ctx, cmd)
	}
}
