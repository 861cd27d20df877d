package integration

import (
	"context"
	"fmt"
	"maps"
	"net"
	"slices"
	"testing"
	"time"

	goredis "github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	"github.com/cached/cached/backend"
	"github.com/cached/cached/integration/servers"
	. "github.com/cached/cached/internal/cachetest"
	"github.com/cached/cached/redis"
)

func TestBatchMakesOneTripPerServer(t *testing.T) {
	t.Parallel()
	proxied := func(t *testing.T, all ...*servers.Server) (proxies []*servers.Proxy) {
		for _, s := range all {
			proxies = append(proxies, servers.NewProxy(t, s))
		}
		return proxies
	}
	t.Run("memcached", func(t *testing.T) {
		proxies := proxied(t, three(t, memcachedKind)...)
		checkTrips(t, open(t, memcachedKind.url(addrs(proxies)...)), proxies)
	})
	t.Run("redis", func(t *testing.T) {
		proxies := proxied(t, servers.Redis(t))
		checkTrips(t, open(t, redisKind.url(addrs(proxies)...)), proxies)
	})
	t.Run("ring", func(t *testing.T) {
		proxies := proxied(t, three(t, redisKind)...)
		checkTrips(t, ring(t, addrs(proxies)), proxies)
	})
	t.Run("cluster", func(t *testing.T) {
		nodes := servers.Cluster(t)
		proxies := proxied(t, nodes...)
		checkTrips(t, redis.New(closing(t, goredis.NewClusterClient(&goredis.ClusterOptions{
			Addrs: addrs(nodes),
			Dialer: func(ctx context.Context, network, addr string) (net.Conn, error) {
				return new(net.Dialer).DialContext(ctx, network, proxies[slices.Index(addrs(nodes), addr)].Addr())
			},
		}))), proxies)
	})
}

func checkTrips(t *testing.T, b backend.Backend, proxies []*servers.Proxy) {
	c, keys := New(t, cached.Options{Backend: b}), Numbers(100)
	// fewest takes the least of several tries, which leaves out handshakes and a Ring's heartbeats.
	fewest := func(prepare func()) []int64 {
		least := slices.Repeat([]int64{1 << 30}, len(proxies))
		for range 5 {
			prepare()
			for _, p := range proxies {
				p.Trips.Store(0)
			}
			assert.Len(t, AskMany(t.Context(), c, Echo, keys...).Ends(t, nil).Values, len(keys))
			for i, p := range proxies {
				least[i] = min(least[i], p.Trips.Load())
			}
		}
		return least
	}
	assert.Equal(t, slices.Repeat([]int64{1}, len(proxies)), fewest(func() {}))
	if _, pipelines := b.(backend.MultiSetter); pipelines {
		// One trip reads, and one writes back.
		assert.Equal(t, slices.Repeat([]int64{2}, len(proxies)), fewest(func() { assert.NoError(t, c.Clear(t.Context())) }))
	}
}

func TestWarmBatchOfAHundredThousandKeysHits(t *testing.T) {
	onBoth(t, func(t *testing.T, k kind, s *servers.Server) {
		c, keys := New(t, cached.Options{URL: k.url(s.Addr()), Timeout: 100 * time.Millisecond}), Numbers(100_000)
		values, _ := Echo(t.Context(), keys)
		if k.name == "redis" {
			require.NoError(t, c.SetMany(t.Context(), values, cached.Timeout(0)))
		} else {
			fillMemcached(t, s, c.Name(), values)
		}
		// A busy machine may make any one part late.
		Until(t, "every key hits", func() bool {
			got, err := c.GetMany(t.Context(), keys)
			return err == nil && maps.Equal(values, got)
		})
	})
}

// fillMemcached stores entries without the round trip for each that a client would make.
func fillMemcached(t *testing.T, s *servers.Server, name string, values map[string]string) {
	var commands []byte
	for key, value := range values {
		entry := fmt.Sprintf(`{"b":0,"d":%q}`, value)
		commands = fmt.Appendf(commands, "set %s:%s 2 0 %d noreply\r\n%s\r\n", name, key, len(entry), entry)
	}
	conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", s.Addr())
	require.NoError(t, err)
	_, err = closing(t, conn).Write(commands)
	require.NoError(t, err)
	Until(t, "the server has them all", func() bool { return s.Stat("curr_items") == len(values) })
}
