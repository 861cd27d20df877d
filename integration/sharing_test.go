package integration

import (
	"context"
	"strings"
	"sync"
	"testing"

	goredis "github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/cached/cached"
	"github.com/cached/cached/backend"
	"github.com/cached/cached/integration/servers"
	. "github.com/cached/cached/internal/cachetest"
	"github.com/cached/cached/internal/testkit"
)

// sixNear returns six caches that serve "key" from their near tiers.
func sixNear(t *testing.T, url string) (caches []*Cache) {
	for range 6 {
		c := New(t, cached.Options{URL: url, Near: lasting})
		Set(t, c, "key", "v")
		untilNear(t, c, "v")
		AskMany(t.Context(), c, Echo, Numbers(5)...).Ends(t, nil)
		Holds(t, c, "missing", "")
		caches = append(caches, c)
	}
	return caches
}

// This test counts the goroutines of the process, so it does not run in parallel.
func TestCachesWithOneURLShareConnectionsUntilTheLastCloses(t *testing.T) {
	onBoth(t, func(t *testing.T, k kind, s *servers.Server) {
		connections := func() int { // without the one that asks
			if k.name == "redis" {
				return s.Info("connected_clients") - 1
			}
			return s.Stat("curr_connections") - 1
		}
		ours, proxy := goleak.IgnoreCurrent(), servers.NewProxy(t, s)
		caches := sixNear(t, k.url(proxy.Addr()))
		// memcached writes a batch's keys side by side, and the pool keeps those connections.
		assert.LessOrEqual(t, connections(), map[string]int{"redis": 5, "memcached": 6}[k.name])

		last := caches[5]
		for _, c := range caches[:5] {
			require.NoError(t, c.Close())
		}
		if k.name == "redis" {
			Until(t, "the closed caches' channels are gone", func() bool { return s.Info("pubsub_channels") == 2 })
		}
		hits := last.Stats().NearHits
		Holds(t, last, "key", "v")
		assert.Equal(t, hits+1, last.Stats().NearHits)
		Set(t, last, "key", "new")
		Holds(t, last, "missing", "")

		require.NoError(t, last.Close())
		Until(t, "the connections are gone", func() bool { return connections() == 0 })
		Until(t, "our goroutines are gone", func() bool {
			return goleak.Find(ours, goleak.IgnoreAnyFunction(dockerReader), goleak.IgnoreAnyFunction(dockerWriter), goleak.IgnoreAnyFunction("net.(*TCPListener).Accept")) == nil
		})
		Set(t, New(t, at(k.url(proxy.Addr()))), "key", "opened again")
	})
}

func TestClosedBackendFailsWhileItsConnectionsServeAnother(t *testing.T) {
	t.Parallel()
	onBoth(t, func(t *testing.T, k kind, s *servers.Server) {
		closed, other := open(t, k.url(s.Addr())), open(t, k.url(s.Addr()))
		var sub *subscription
		if k.name == "redis" {
			sub = subscribe(t, closed, "channel")
		}
		require.NoError(t, closed.Close())
		require.NoError(t, closed.Close())
		require.ErrorContains(t, closed.Set(t.Context(), "key", nil, 0), "closed")
		require.NoError(t, other.Set(t.Context(), "key", nil, 0))
		if sub != nil {
			require.ErrorContains(t, Receive(t, sub.ended), "closed")
		}
	})
}

// Heartbeats that other tests held up would end the subscriptions, so it has a process to itself.
func TestIdleCachesPublishNothingOnACluster(t *testing.T) {
	if testkit.RanApart(t) {
		return
	}
	nodes := servers.Cluster(t)
	caches := sixNear(t, clusterURL(nodes))
	total := func(name string) (n int) {
		for _, node := range nodes {
			n += node.Info(name)
		}
		return n
	}
	pings := func() { // They take longer than the longest silence.
		before := total("cmdstat_ping")
		Until(t, "the heartbeats go on", func() bool { return total("cmdstat_ping") > before+20 })
	}
	pings()
	published, subscribed := total("cmdstat_publish"), total("cmdstat_subscribe")
	pings()
	assert.Equal(t, published, total("cmdstat_publish"))
	assert.Equal(t, subscribed, total("cmdstat_subscribe"))
	for _, c := range caches {
		untilNear(t, c, "v")
	}
	for _, node := range nodes {
		assert.LessOrEqual(t, strings.Count(node.Do("CLIENT", "LIST", "TYPE", "pubsub"), "id="), 1)
		assert.LessOrEqual(t, node.Info("connected_clients")-1, 5)
	}
}

type subscription struct {
	messages chan string // unbuffered
	ended    chan error
	cancel   func()
}

// subscribe returns once the subscription has shown a sign of life.
func subscribe(t *testing.T, b backend.Backend, channel string) *subscription {
	ctx, cancel := context.WithCancel(t.Context())
	s, alive := &subscription{make(chan string), make(chan error, 1), cancel}, make(chan struct{})
	go func() {
		s.ended <- b.(backend.Broadcaster).Subscribe(ctx, channel, func(message string) {
			select {
			case s.messages <- message:
			case <-ctx.Done():
			}
		}, sync.OnceFunc(func() { close(alive) }))
	}()
	Receive(t, alive)
	return s
}

func TestSharedSubscriptionTalksToPlainClients(t *testing.T) {
	t.Parallel()
	s := servers.Redis(t)
	b, plain := open(t, redisKind.url(s.Addr())), closing(t, goredis.NewClient(&goredis.Options{Addr: s.Addr()}))
	first, second, other := subscribe(t, b, "a b"), subscribe(t, b, "a b"), subscribe(t, b, "other")
	s.Do("PUBLISH", "cached:{a+b}", "to both")
	assert.Equal(t, "to both", Receive(t, first.messages))
	assert.Equal(t, "to both", Receive(t, second.messages))

	first.cancel()
	require.ErrorIs(t, Receive(t, first.ended), context.Canceled)
	theirs := closing(t, plain.Subscribe(t.Context(), "cached:{a+b}"))
	_, err := theirs.Receive(t.Context())
	require.NoError(t, err)
	require.NoError(t, b.(backend.Broadcaster).Publish(t.Context(), "a b", "ours"))
	assert.Equal(t, "ours", Receive(t, theirs.Channel()).Payload)
	assert.Equal(t, "ours", Receive(t, second.messages))

	s.Do("PUBLISH", "cached:{other}", "its first")
	assert.Equal(t, "its first", Receive(t, other.messages))
	s.Do("CLIENT", "KILL", "TYPE", "pubsub")
	require.Error(t, Receive(t, second.ended))
	require.Error(t, Receive(t, other.ended))
}

func TestStuckSubscriberIsEndedAndHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	s := servers.Redis(t)
	b := open(t, redisKind.url(s.Addr()))
	stuck, other := subscribe(t, b, "stuck"), subscribe(t, b, "other")
	s.Do("EVAL", `for i = 1, 1000 do redis.call('PUBLISH', 'cached:{stuck}', i) end return redis.call('PUBLISH', 'cached:{other}', 'last')`, 0)
	assert.Equal(t, "last", Receive(t, other.messages))
	assert.Equal(t, "1", Receive(t, stuck.messages))
	require.ErrorContains(t, Receive(t, stuck.ended), "fell behind")
}
