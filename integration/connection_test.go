package integration

import (
	"context"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	"github.com/cached/cached/backend"
	"github.com/cached/cached/integration/servers"
	. "github.com/cached/cached/internal/cachetest"
)

func TestSetUpOfAConnectionOutlivesItsCaller(t *testing.T) {
	t.Parallel()
	for name, call := range map[string]func(context.Context, *Cache) error{
		"read":  func(ctx context.Context, c *Cache) error { _, _, err := c.Get(ctx, "key"); return err },
		"batch": func(ctx context.Context, c *Cache) error { _, err := c.GetMany(ctx, Numbers(3)); return err },
		"write": func(ctx context.Context, c *Cache) error { return c.Set(ctx, "key", "v") },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			// The timeout has room for one round trip, and the handshake takes two.
			proxy := servers.NewProxy(t, servers.Redis(t))
			proxy.Delay.Store(int64(200 * time.Millisecond))
			c := New(t, cached.Options{URL: redisKind.url(proxy.Addr()) + "/2", Timeout: 350 * time.Millisecond})
			require.ErrorIs(t, call(t.Context(), c), cached.ErrTimeout)
			Until(t, "a call succeeds", func() bool { return call(t.Context(), c) == nil })
		})
	}
}

func TestWriteIsNotSentOnceItsCallerHasLeftTheHandshake(t *testing.T) {
	t.Parallel()
	s := servers.Redis(t)
	c := New(t, at(redisKind.url(s.Addr())+"?read_timeout=1h"))
	s.Freeze()
	for _, key := range []string{"on the spare", "on the pool"} {
		require.ErrorIs(t, c.Set(t.Context(), key, "late", cached.Timeout(500*time.Millisecond)), cached.ErrTimeout)
	}
	s.Thaw()
	Until(t, "a connection is set up for the next caller", func() bool { return s.Info("cmdstat_ping") > 0 })
	assert.Zero(t, s.Info("cmdstat_set"))
}

func TestWriteThatTimedOutIsNotSentAgain(t *testing.T) {
	t.Parallel()
	const params = "read_timeout=300ms&max_retries=3"
	check := func(t *testing.T, url string, masters ...*servers.Server) {
		b, ctx, value := open(t, url), t.Context(), make([]byte, 20_000)
		received := func() (n int) {
			for _, s := range masters {
				n += s.Info("total_net_input_bytes")
			}
			return n
		}
		for name, write := range map[string]func() error{
			"Set": func() error { return b.Set(ctx, "key", value, 0) },
			"SetMany": func() error {
				return b.(backend.MultiSetter).SetMany(ctx, []backend.Item{{Key: "key", Value: value}})[0]
			},
			"Swap": func() error { _, err := b.(backend.Swapper).Swap(ctx, "key", nil, value, 0); return err },
		} {
			Until(t, name+" works", func() bool { return write() == nil })
			before := received()
			for _, s := range masters {
				s.Do("CLIENT", "PAUSE", Patience.Milliseconds(), "WRITE")
			}
			require.ErrorIs(t, write(), context.DeadlineExceeded, name)
			assert.Equal(t, 1, (received()-before)/len(value), "copies of %s", name)
			for _, s := range masters {
				s.Do("CLIENT", "UNPAUSE")
			}
		}
	}
	t.Run("one server", func(t *testing.T) {
		t.Parallel()
		s := servers.Redis(t)
		check(t, redisKind.url(s.Addr())+"?"+params, s)
		check(t, redisKind.url(s.Addr())+"?min_idle_conns=4&"+params, s)
	})
	t.Run("cluster", func(t *testing.T) {
		t.Parallel()
		nodes := servers.Cluster(t)
		check(t, clusterURL(nodes)+"?"+params, nodes...)
		check(t, clusterURL(nodes)+"?protocol=2&min_idle_conns=4&"+params, nodes...)
	})
	t.Run("sentinel", func(t *testing.T) {
		t.Parallel()
		group := servers.StartSentinel(t)
		group.Watcher.Do("SENTINEL", "SET", "main", "down-after-milliseconds", 60_000) // The pause holds it up too.
		check(t, group.URL()+"&"+params, group.Master)
		check(t, group.URL()+"&replica_only=true&"+params, group.Master)
	})
}

// fillPool leaves n connections idle in the pool that the caches of url share, by making n writes overlap.
func fillPool(t *testing.T, url string, proxy *servers.Proxy, n int) {
	b := open(t, url)
	proxy.Delay.Store(int64(50 * time.Millisecond))
	defer proxy.Delay.Store(0)
	Until(t, "the pool is full", func() bool {
		var wg sync.WaitGroup
		for _, key := range Numbers(n) {
			wg.Go(func() { assert.NoError(t, b.Set(t.Context(), key, nil, 0)) })
		}
		wg.Wait()
		return proxy.Dials.Load() >= int64(n)
	})
}

func TestForgottenIdleConnectionsFailAtMostAFewCalls(t *testing.T) {
	t.Parallel()
	onBoth(t, func(t *testing.T, k kind, s *servers.Server) {
		patient := map[string]string{"redis": "&read_timeout=1h", "memcached": "&timeout=1h"}[k.name]
		for name, opts := range map[string]cached.Options{
			"the cache's timeout":  {URL: patient, Timeout: 500 * time.Millisecond},
			"the client's timeout": {},
		} {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				proxy := servers.NewProxy(t, s)
				opts.URL = k.url(proxy.Addr()) + "?pool_size=20" + opts.URL
				c := New(t, opts)
				fillPool(t, opts.URL, proxy, 17)
				Set(t, c, "1", "v")
				Holds(t, c, "1", "v")
				proxy.Silence()
				var failures []error
				for range 20 {
					_, _, readErr := c.Get(t.Context(), "1")
					for _, err := range []error{readErr, c.Set(t.Context(), "1", "v")} {
						if err != nil {
							failures = append(failures, err)
						}
					}
				}
				assert.LessOrEqual(t, len(failures), 3, failures)
			})
		}
	})
}

func TestStaleTLSConnectionsFailNoWrite(t *testing.T) {
	t.Parallel()
	s, cert, key := servers.RedisTLS(t)
	proxy := servers.NewProxy(t, s)
	url := "valkeys://" + proxy.Addr() + "?pool_size=8&tls_ca=" + cert + "&tls_cert=" + cert + "&tls_key=" + key
	c := New(t, at(url))
	fillPool(t, url, proxy, 8)
	s.Kill()
	s.Start()
	AskMany(t.Context(), c, Echo, Numbers(3)...).Ends(t, nil)
	Holds(t, c, "2", "v-2")
	assert.Zero(t, c.Stats().BackendErrors)
	s.Kill()
	s.Start()
	setAtOnce(t, c)
}

func TestSilentSentinelDoesNotHideAFailover(t *testing.T) {
	t.Parallel()
	for _, params := range []string{"", "&route_randomly=true"} {
		t.Run(strings.TrimPrefix(params, "&"), func(t *testing.T) {
			t.Parallel()
			group := servers.StartSentinel(t)
			watchers := []*servers.Server{group.Watcher, servers.Watch(t, group.Master), servers.Watch(t, group.Master)}
			for _, w := range watchers {
				Until(t, "the sentinels know each other", func() bool { return strings.Count(w.Do("SENTINEL", "SENTINELS", "main"), "runid") == 2 })
			}
			group.Watcher = watchers[1]
			watchers[2].Do("SENTINEL", "SET", "main", "down-after-milliseconds", 60_000) // It only votes, so that no election is split.
			c := New(t, cached.Options{URL: "redis+sentinel://" + watchers[0].Addr() + "?master_name=main" + params, Timeout: faultTimeout})
			Set(t, c, "key", "v", cached.Timeout(0))
			group.Master.Do("WAIT", 1, 0)

			group.Master.Freeze()
			watchers[0].Freeze()
			var failedOver time.Time
			Until(t, "the new master is in use", func() bool {
				if failedOver.IsZero() && strings.Contains(group.Watcher.Do("SENTINEL", "GET-MASTER-ADDR-BY-NAME", "main"), group.Replica.Port) {
					failedOver = time.Now()
				}
				got, _, _ := c.Get(t.Context(), "key")
				return c.Set(t.Context(), "other", "v") == nil && got == "v" && !failedOver.IsZero()
			})
			t.Log("hits resumed after", time.Since(failedOver))
			assert.Less(t, time.Since(failedOver), 5*time.Second)
		})
	}
}

func TestReplicaOnlyReadsFromTheReplicaAndWritesToTheMaster(t *testing.T) {
	t.Parallel()
	group := servers.StartSentinel(t)
	url := "valkey+sentinel://" + group.Watcher.Addr() + "/3?master_name=main&replica_only=true"
	c := New(t, at(url))
	Set(t, c, "key", "v")
	UntilHolds(t, c, "key", "v")
	assert.Contains(t, group.Master.Do("INFO", "keyspace"), "db3:keys=1")
	assert.Positive(t, group.Replica.Info("cmdstat_get"))
	assert.Zero(t, group.Master.Info("cmdstat_get"))

	swapped, err := open(t, url).(backend.Swapper).Swap(t.Context(), "other", nil, []byte("v"), 0)
	require.NoError(t, err)
	assert.True(t, swapped)
	require.NoError(t, c.Clear(t.Context()))
	UntilHolds(t, c, "key", "")
}
