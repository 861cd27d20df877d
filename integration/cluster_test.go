package integration

import (
	"context"
	"fmt"
	"slices"
	"strings"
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

func untilKnown(t *testing.T, nodes []*servers.Server) {
	for _, node := range nodes {
		Until(t, "the slots are known", func() bool { return strings.Contains(node.Do("CLUSTER", "INFO"), "cluster_slots_ok:16384") })
		for _, other := range nodes {
			id := other.Do("CLUSTER", "MYID")
			Until(t, "the nodes know each other", func() bool { return strings.Contains(node.Do("CLUSTER", "NODES"), id) })
		}
	}
}

func assertEmpty(t *testing.T, nodes []*servers.Server) {
	t.Helper()
	for _, node := range nodes {
		assert.Equal(t, "0", node.Do("DBSIZE"))
	}
}

func TestClearOnAClusterFailsWithoutAMasterAndWorksAfterTheFailover(t *testing.T) {
	t.Parallel()
	for name, stop := range map[string]func(*servers.Server){"killed": (*servers.Server).Kill, "frozen": (*servers.Server).Freeze} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			nodes := servers.Cluster(t)
			replica := servers.Join(t, nodes)
			untilKnown(t, append(nodes, replica))
			replica.Do("CLUSTER", "REPLICATE", nodes[0].Do("CLUSTER", "MYID"))
			for _, node := range nodes {
				Until(t, "the replica is known", func() bool { return strings.Contains(node.Do("CLUSTER", "NODES"), "slave") })
			}
			c := New(t, at(clusterURL(nodes)+"?read_timeout=500ms"))
			fill := func() { AskMany(t.Context(), c, Echo, Numbers(100)...).Ends(t, nil) }
			fill()
			Until(t, "the replica has the keys", func() bool { return replica.Do("DBSIZE") == nodes[0].Do("DBSIZE") })

			stop(nodes[0])
			require.ErrorContains(t, c.Clear(t.Context()), "no master that answers")
			assertEmpty(t, nodes[1:])

			replica.Do("CLUSTER", "FAILOVER", "TAKEOVER")
			nodes[0] = replica
			for _, node := range nodes {
				Until(t, "the failover is known", func() bool {
					return slices.ContainsFunc(strings.Split(node.Do("CLUSTER", "NODES"), "\n"), func(line string) bool {
						return strings.Contains(line, replica.Addr()) && strings.Contains(line, " 0-")
					})
				})
			}
			require.NoError(t, c.Clear(t.Context()))
			assertEmpty(t, nodes)
		})
	}
}

// beforeScan is a hook that calls itself before each SCAN.
type beforeScan func()

func (beforeScan) DialHook(next goredis.DialHook) goredis.DialHook { return next }

func (beforeScan) ProcessPipelineHook(next goredis.ProcessPipelineHook) goredis.ProcessPipelineHook {
	return next
}

func (f beforeScan) ProcessHook(next goredis.ProcessHook) goredis.ProcessHook {
	return func(ctx context.Context, cmd goredis.Cmder) error {
		if cmd.Name() == "scan" {
			f()
		}
		return next(ctx, cmd)
	}
}

func TestClearDuringReshardingClearsOrSaysThatItCouldNot(t *testing.T) {
	t.Parallel()
	nodes := servers.Cluster(t)
	spare := servers.Join(t, nodes)
	all := append(slices.Clone(nodes), spare)
	untilKnown(t, all)
	byAddr := func(addr string) *servers.Server { return all[slices.Index(addrs(all), addr)] }

	var scanning func(*servers.Server)
	client := closing(t, goredis.NewClusterClient(&goredis.ClusterOptions{Addrs: addrs(nodes)}))
	client.OnNewNode(func(node *goredis.Client) { node.AddHook(beforeScan(func() { scanning(byAddr(node.Options().Addr)) })) })
	b := redis.New(client)
	next := 0
	// plant stores a key on s, in a slot that no earlier key had.
	plant := func(s *servers.Server) string {
		for {
			next++
			key := fmt.Sprint("c:", next)
			if master, err := client.MasterForKey(t.Context(), key); assert.NoError(t, err) && master.Options().Addr == s.Addr() {
				require.NoError(t, b.Set(t.Context(), key, []byte("v"), 0))
				return key
			}
		}
	}
	setSlot := func(on *servers.Server, key, state string, other *servers.Server) {
		on.Do("CLUSTER", "SETSLOT", on.Do("CLUSTER", "KEYSLOT", key), state, other.Do("CLUSTER", "MYID"))
	}
	begin := func(key string, from, to *servers.Server) {
		setSlot(to, key, "IMPORTING", from)
		setSlot(from, key, "MIGRATING", to)
	}
	move := func(key string, from, to *servers.Server) { from.Do("MIGRATE", to.Host, to.Port, key, 0, 5000) }
	finish := func(key string, from, to *servers.Server) {
		setSlot(to, key, "NODE", to)
		setSlot(from, key, "NODE", to)
	}

	var order []*servers.Server
	scanning = func(s *servers.Server) { order = append(order, s) }
	require.NoError(t, b.DeletePrefix(t.Context(), "c:", 0))
	require.Len(t, order, 3, "a cluster at rest is scanned once")
	first, last := order[0], order[2]
	// beforeLast runs step when the first master has been scanned and the last has not.
	beforeLast := func(times int, step func()) {
		scanning = func(s *servers.Server) {
			if s == last && times > 0 {
				times--
				step()
			}
		}
	}

	key := plant(last)
	beforeLast(1, func() { begin(key, last, first); move(key, last, first); finish(key, last, first) })
	require.NoError(t, b.DeletePrefix(t.Context(), "c:", 0), "a whole migration")
	assertEmpty(t, all)

	key = plant(last)
	begin(key, last, first)
	beforeLast(1, func() { move(key, last, first) })
	require.NoError(t, b.DeletePrefix(t.Context(), "c:", 0), "a migration that stays open")
	assertEmpty(t, all)

	key = plant(last)
	begin(key, last, spare)
	move(key, last, spare)
	require.NoError(t, b.DeletePrefix(t.Context(), "c:", 0), "a migration to a master with no slots")
	assertEmpty(t, all)

	beforeLast(100, func() { key := plant(last); begin(key, last, first); move(key, last, first) })
	require.ErrorContains(t, b.DeletePrefix(t.Context(), "c:", 0), "slots kept moving")
}

func TestNearOnAClusterKeepsNoOldCopyAfterItsChannelMoves(t *testing.T) {
	t.Parallel()
	nodes := servers.Cluster(t)
	untilKnown(t, nodes)
	url := "valkey+cluster://" + nodes[0].Addr()
	b := open(t, url)
	sub := subscribe(t, b, "kittens")
	from := nodes[slices.Index(addrs(nodes), b.(backend.Locator).Locate("kittens"))]
	to := nodes[(slices.Index(nodes, from)+1)%len(nodes)]
	slot, id := from.Do("CLUSTER", "KEYSLOT", "kittens"), to.Do("CLUSTER", "MYID")
	to.Do("CLUSTER", "SETSLOT", slot, "IMPORTING", from.Do("CLUSTER", "MYID"))
	for _, node := range append([]*servers.Server{to}, nodes...) {
		node.Do("CLUSTER", "SETSLOT", slot, "NODE", id)
	}
	require.NoError(t, b.Set(t.Context(), "kittens", nil, time.Minute)) // The redirect teaches the client.
	require.ErrorContains(t, Receive(t, sub.ended), "moved")

	opts := cached.Options{URL: url, Near: lasting}
	writer, follower := Open[string](t, "kittens", opts), Open[string](t, "kittens", opts)
	for _, value := range []string{"old", "new"} {
		Set(t, writer, "key", value)
		untilNear(t, follower, value)
	}
}
