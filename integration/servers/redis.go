package servers

import (
	"fmt"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached/internal/cachetest"
)

// Do runs one command on a Redis server that has no password, and returns the reply as text.
func (s *Server) Do(args ...any) string {
	s.t.Helper()
	client := redis.NewClient(&redis.Options{Addr: s.Addr(), Protocol: 2})
	defer client.Close() //nolint:errcheck // The reply is in hand.
	reply, err := client.Do(s.t.Context(), args...).Result()
	require.NoError(s.t, err)
	return fmt.Sprint(reply)
}

func (s *Server) until(want string, command ...any) {
	s.t.Helper()
	cachetest.Until(s.t, fmt.Sprint(command, " has ", want), func() bool { return strings.Contains(s.Do(command...), want) })
}

// Cluster starts a Redis Cluster of three masters.
func Cluster(t testing.TB) []*Server {
	t.Helper()
	const masters, slots = 3, 16384
	var nodes []*Server
	for i := range masters {
		bus := freePort(t)
		node := Redis(t, "--cluster-enabled", "yes", "--cluster-port", bus, "--cluster-require-full-coverage", "no")
		node.Do("CLUSTER", "ADDSLOTSRANGE", i*slots/masters, (i+1)*slots/masters-1)
		for _, other := range nodes {
			other.Do("CLUSTER", "MEET", node.Host, node.Port, bus)
		}
		nodes = append(nodes, node)
	}
	for _, node := range nodes {
		node.until("cluster_slots_ok:16384", "CLUSTER", "INFO")
		node.until("cluster_state:ok", "CLUSTER", "INFO")
	}
	return nodes
}

// Sentinel is a master and a replica, watched by one sentinel.
type Sentinel struct{ Master, Replica, Watcher *Server }

// StartSentinel returns once the sentinel could fail over.
func StartSentinel(t testing.TB) *Sentinel {
	t.Helper()
	master := Redis(t, "--repl-diskless-sync-delay", "0")
	replica := Redis(t, "--replicaof", master.Host, master.Port)
	master.until("state=online", "INFO", "replication")
	config := fmt.Sprintf("sentinel monitor main %s %s 1\nsentinel down-after-milliseconds main 1000\n", master.Host, master.Port)
	watcher := newServer(t).redis(config, "--sentinel")
	watcher.until("master-link-status ok", "SENTINEL", "REPLICAS", "main")
	return &Sentinel{master, replica, watcher}
}

// URL returns the URL of the group.
func (s *Sentinel) URL() string { return "redis+sentinel://" + s.Watcher.Addr() + "?master_name=main" }

// AwaitFailover waits until the sentinel names the replica as master.
func (s *Sentinel) AwaitFailover() {
	s.Watcher.until(s.Replica.Port, "SENTINEL", "GET-MASTER-ADDR-BY-NAME", "main")
}
