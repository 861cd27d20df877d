package bench

import (
	"context"
	"encoding/json"
	"fmt"
	"testing"

	rediscache "github.com/go-redis/cache/v9"
	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	"github.com/cached/cached/codec"
	"github.com/cached/cached/codec/cbor"
	"github.com/cached/cached/codec/fastjson"
	"github.com/cached/cached/integration/servers"
	"github.com/cached/cached/internal/cachetest"
)

const (
	shelterSize  = 310
	shelterCount = 256
)

// Shelter is about 73 kB of JSON.
type Shelter struct {
	Kittens []Kitten `json:"kittens"`
}

func newShelter() Shelter {
	s := Shelter{make([]Kitten, shelterSize)}
	for i := range s.Kittens {
		s.Kittens[i] = kitten(i)
	}
	return s
}

func TestShelterIsAbout73kB(t *testing.T) {
	data, err := json.Marshal(newShelter())
	require.NoError(t, err)
	assert.InDelta(t, 73_000, len(data), 2000)
}

// shelters is one way to keep them in Redis.
type shelters struct {
	name string
	set  func(ctx context.Context, key string, s Shelter) error
	get  func(ctx context.Context, key string) (Shelter, error)
}

func ourShelters(tb testing.TB, name, addr string, c codec.Codec) shelters {
	url := fmt.Sprint("redis://", addr, "?pool_size=", poolSize)
	cache := cachetest.Open[Shelter](tb, name, cached.Options{URL: url, Codec: c, FreshFor: freshFor, Expire: expire, Timeout: timeout})
	return shelters{
		name: name,
		set:  func(ctx context.Context, key string, s Shelter) error { return cache.Set(ctx, key, s) },
		get: func(ctx context.Context, key string) (Shelter, error) {
			return cache.GetOrElse(ctx, key, func(context.Context) (Shelter, error) { return Shelter{}, errMiss })
		},
	}
}

func bareShelters(client *redis.Client) shelters {
	return shelters{
		name: "go-redis",
		set: func(ctx context.Context, key string, s Shelter) error {
			data, err := json.Marshal(s)
			if err != nil {
				return err
			}
			return client.Set(ctx, "bare:"+key, data, expire).Err()
		},
		get: func(ctx context.Context, key string) (s Shelter, err error) {
			data, err := client.Get(ctx, "bare:"+key).Bytes()
			if err == nil {
				err = json.Unmarshal(data, &s)
			}
			return s, err
		},
	}
}

func peerShelters(client *redis.Client) shelters {
	peer := rediscache.New(&rediscache.Options{Redis: client, StatsEnabled: true})
	return shelters{
		name: "go-redis/cache",
		set: func(ctx context.Context, key string, s Shelter) error {
			return peer.Set(&rediscache.Item{Ctx: ctx, Key: "peer:" + key, Value: s, TTL: expire})
		},
		get: func(ctx context.Context, key string) (s Shelter, err error) {
			err = peer.Get(ctx, "peer:"+key, &s)
			return s, err
		},
	}
}

func BenchmarkLargeValues(b *testing.B) {
	addr := servers.Redis(b).Addr()
	client := redis.NewClient(&redis.Options{Addr: addr, PoolSize: poolSize})
	b.Cleanup(func() { require.NoError(b, client.Close()) })
	var setters, getters []contender
	value := newShelter()
	for _, s := range []shelters{
		ourShelters(b, "cached", addr, codec.JSON), ourShelters(b, "fastjson", addr, fastjson.Codec), ourShelters(b, "cbor", addr, cbor.Codec),
		bareShelters(client), peerShelters(client),
	} {
		for _, key := range keys[:shelterCount] {
			require.NoError(b, s.set(b.Context(), key, value))
		}
		setters = append(setters, contender{s.name, func(ctx context.Context, i int) error { return s.set(ctx, keys[i%shelterCount], value) }})
		getters = append(getters, contender{s.name, func(ctx context.Context, i int) error {
			got, err := s.get(ctx, keys[i%shelterCount])
			return check(shelterSize, len(got.Kittens), err)
		}})
	}
	race{title: "Set of 73 kB", callers: 16, keys: uniform, contenders: setters}.run(b, ratio{of: "cached", to: "go-redis/cache", atMost: 1})
	race{title: "Hit of 73 kB", callers: 16, keys: uniform, contenders: getters}.run(b,
		ratio{of: "cached", to: "go-redis", atMost: 1},
		ratio{of: "fastjson", to: "go-redis/cache", atMost: 0.7},
	)
}
