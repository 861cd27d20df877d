package integration

import (
	"context"
	"errors"
	"sync"
	"testing"
	"time"

	goredis "github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/integration/servers"
	. "github.com/cached/cached/internal/cachetest"
	"github.com/cached/cached/internal/guard"
	"github.com/cached/cached/redis"
)

// swapOf takes "" for no value.
func swapOf(key, old, value string) guard.Swap {
	bytes := func(text string) []byte { return append([]byte(nil), text...) }
	return guard.Swap{Item: backend.Item{Key: key, Value: bytes(value), TTL: time.Hour}, Old: bytes(old)}
}

func TestSwapsAndDeletesOfManyKeys(t *testing.T) {
	t.Parallel()
	for name, start := range map[string]func(*testing.T) (b backend.Backend, database string){
		"memcached": func(t *testing.T) (backend.Backend, string) {
			return open(t, memcachedKind.url(addrs(three(t, memcachedKind))...)), ""
		},
		"redis": func(t *testing.T) (backend.Backend, string) {
			return open(t, redisKind.url(servers.Redis(t).Addr())+"/2"), "2"
		},
		"client": func(t *testing.T) (backend.Backend, string) {
			return redisKind.usersOwn(t, servers.Redis(t).Addr()), "0"
		},
		"cluster": func(t *testing.T) (backend.Backend, string) { return open(t, clusterURL(servers.Cluster(t))), "0" },
		"ring":    func(t *testing.T) (backend.Backend, string) { return ring(t, addrs(three(t, redisKind))), "0" },
		"no EVALSHA": func(t *testing.T) (backend.Backend, string) {
			s := servers.Redis(t)
			s.Do("ACL", "SETUSER", "app", "on", ">pw", "~*", "+@all", "-evalsha", "-script")
			return open(t, "redis://app:pw@"+s.Addr()), "0"
		},
	} {
		t.Run(name, func(t *testing.T) {
			b, database := start(t)
			g, keys := guarding(t, b, Patience), append(Numbers(99), "")
			assert.Equal(t, database, g.Database())
			assert.Equal(t, database != "", g.PipelinesSwaps())
			assert.False(t, g.ReadsReplicas())
			swapAll := func(swap func(i int, key string) guard.Swap, want func(i int) bool) {
				var swaps []guard.Swap
				for i, key := range keys {
					swaps = append(swaps, swap(i, key))
				}
				for i, swapped := range g.SwapMany(t.Context(), swaps, patient) {
					require.Equal(t, guard.Swapped{OK: want(i)}, swapped)
				}
			}
			holds := func(want func(i int) string) {
				for i, result := range g.GetMany(t.Context(), keys, guard.Op{Primary: true}) {
					require.NoError(t, result.Err)
					require.Equal(t, want(i), string(result.Value))
					require.Equal(t, want(i) != "", result.Found)
				}
			}
			swapAll(func(_ int, key string) guard.Swap { return swapOf(key, "", "first") }, func(int) bool { return true })
			olds, values := []string{"first", "first", "other", ""}, []string{"second", "", "lost", "lost"}
			swapAll(func(i int, key string) guard.Swap { return swapOf(key, olds[i%4], values[i%4]) }, func(i int) bool { return i%4 < 2 })
			holds(func(i int) string { return []string{"second", "", "first", "first"}[i%4] })
			require.NoError(t, errors.Join(g.DeleteMany(t.Context(), keys, patient)...))
			holds(func(int) string { return "" })
		})
	}
}

func TestWritesOnRedisShareTrips(t *testing.T) {
	t.Parallel()
	s := servers.Redis(t)
	proxy, keys := servers.NewProxy(t, s), Numbers(64)
	g := guarding(t, open(t, redisKind.url(proxy.Addr())), Patience)
	require.NoError(t, errors.Join(g.DeleteMany(t.Context(), keys, patient)...)) // It makes the connection.

	before := proxy.Trips.Load()
	g.SwapMany(t.Context(), []guard.Swap{swapOf("a", "", "v"), swapOf("b", "", "v"), swapOf("c", "", "v")}, patient)
	assert.Regexp(t, `^3[56]\d\d$`, s.Do("TTL", "c"))
	require.NoError(t, errors.Join(g.DeleteMany(t.Context(), []string{"a", "b", "c"}, patient)...))
	assert.Equal(t, before+2, proxy.Trips.Load())

	proxy.Delay.Store(int64(20 * time.Millisecond))
	var wg sync.WaitGroup
	for _, key := range keys {
		wg.Go(func() {
			assert.NoError(t, g.SetMany(t.Context(), []backend.Item{{Key: key, Value: []byte(key)}}, patient)[0])
			for old, want := range map[string]bool{key: true, "other": false} {
				swap := swapOf(key, old, old+"!")
				swapped, err := g.Swap(t.Context(), swap.Item, swap.Old, patient)
				assert.NoError(t, err)
				assert.Equal(t, want, swapped)
			}
			assert.NoError(t, g.Delete(t.Context(), key, patient))
		})
	}
	wg.Wait()
	assert.Equal(t, "0", s.Do("DBSIZE"))
	assert.Less(t, proxy.Trips.Load()-before, int64(4*len(keys)))
}

func TestPrimaryReadPassesOverAReplicaThatLags(t *testing.T) {
	t.Parallel()
	master, other := servers.Redis(t), servers.Redis(t)
	master.Do("MSET", "a", "new", "b", "new")
	other.Do("MSET", "a", "old", "b", "old")
	g := guarding(t, redis.New(closing(t, goredis.NewClusterClient(&goredis.ClusterOptions{
		ReadOnly: true,
		ClusterSlots: func(context.Context) ([]goredis.ClusterSlot, error) {
			return []goredis.ClusterSlot{{End: 16383, Nodes: []goredis.ClusterNode{{Addr: master.Addr()}, {Addr: other.Addr()}}}}, nil
		},
	}))), Patience)
	require.True(t, g.ReadsReplicas())
	stop := crowd(t, 16, func(caller int) {
		op, want := guard.Op{Primary: caller%2 == 0}, []string{"new", "old"}[caller%2]
		assert.Equal(t, want, string(g.Get(t.Context(), "a", op).Value))
	})
	defer stop()
	for range 20 {
		assert.Equal(t, "new", string(g.GetMany(t.Context(), []string{"a", "b"}, guard.Op{Primary: true})[1].Value))
		assert.Equal(t, "old", string(g.GetMany(t.Context(), []string{"a", "b"}, guard.Op{})[1].Value))
	}
}

func TestPrimaryReadFollowsAKeyThatMoves(t *testing.T) {
	t.Parallel()
	nodes := servers.Cluster(t)
	b := open(t, clusterURL(nodes)+"?read_only=true")
	g, primary := guarding(t, b, Patience), guard.Op{Primary: true}
	require.True(t, g.ReadsReplicas())
	const key = "b" // Its slot is on the first node.
	require.NoError(t, b.Set(t.Context(), key, []byte("v"), 0))
	from, to, slot := nodes[0], nodes[1], nodes[0].Do("CLUSTER", "KEYSLOT", key)
	want := []backend.Result{{Value: []byte("v"), Found: true}, {}}

	to.Do("CLUSTER", "SETSLOT", slot, "IMPORTING", from.Do("CLUSTER", "MYID"))
	from.Do("CLUSTER", "SETSLOT", slot, "MIGRATING", to.Do("CLUSTER", "MYID"))
	from.Do("MIGRATE", to.Host, to.Port, key, 0, 5000)
	assert.Equal(t, want, g.GetMany(t.Context(), []string{key, "{b}none"}, primary))

	for _, node := range []*servers.Server{to, from} {
		node.Do("CLUSTER", "SETSLOT", slot, "NODE", to.Do("CLUSTER", "MYID"))
	}
	assert.Equal(t, want, g.GetMany(t.Context(), []string{key, "{b}none"}, primary))
}
