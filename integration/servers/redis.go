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
		node := Join(t, nodes)
		node.Do("CLUSTER", "ADDSLOTSRANGE", i*slots/masters, (i+1)*slots/masters-1)
		nodes = append(nodes, node)
	}
	for _, node := range nodes {
		node.until("cluster_slots_ok:16384", "CLUSTER", "INFO")
		node.until("cluster_state:ok", "CLUSTER", "INFO")
	}
	return nodes
}

// Join starts a master with no slots, and has the nodes of a Cluster meet it.
func Join(t testing.TB, nodes []*Server) *Server {
	t.Helper()
	bus := freePort(t)
	node := Redis(t, "--cluster-enabled", "yes", "--cluster-port", bus, "--cluster-require-full-coverage", "no", "--repl-diskless-sync-delay", "0")
	node.Do("CLUSTER", "SET-CONFIG-EPOCH", len(nodes)+1) // Equal epochs take a while to settle, and can undo a failover.
	for _, other := range nodes {
		other.Do("CLUSTER", "MEET", node.Host, node.Port, bus)
	}
	return node
}

// Info returns a number from a Redis server's INFO, or 0 if it has none of that name.
// For cmdstat_get, errorstat_NOPERM and their like that is the first number of the line.
func (s *Server) Info(name string) (n int) {
	s.t.Helper()
	if _, rest, ok := strings.Cut(s.Do("INFO", "ALL"), "\n"+name+":"); ok {
		_, err := fmt.Sscanf(strings.TrimPrefix(strings.TrimPrefix(rest, "calls="), "count="), "%d", &n)
		require.NoError(s.t, err)
	}
	return n
}

// Sentinel is a master and a replica, watched by one sentinel.
type Sentinel struct{ Master, Replica, Watcher *Server }

// StartSentinel returns once the sentinel could fail over.
func StartSentinel(t testing.TB) *Sentinel {
	t.Helper()
	master := Redis(t, "--repl-diskless-sync-delay", "0")
	replica := Redis(t, "--replicaof", master.Host, master.Port)
	master.until("state=online", "INFO", "replication")
	return &Sentinel{master, replica, Watch(t, master)}
}

// Watch starts a sentinel of master, and returns once it knows a replica.
func Watch(t testing.TB, master *Server) *Server {
	t.Helper()
	config := fmt.Sprintf("sentinel monitor main %s %s 1\nsentinel down-after-milliseconds main 1000\n", master.Host, master.Port)
	watcher := newServer(t).redis(config, "--sentinel")
	watcher.until("master-link-status ok", "SENTINEL", "REPLICAS", "main")
	return watcher
}

// URL returns the URL of the group.
func (s *Sentinel) URL() string { return "redis+sentinel://" + s.Watcher.Addr() + "?master_name=main" }

// AwaitFailover waits until the sentinel names the replica as master.
func (s *Sentinel) AwaitFailover() {
	s.Watcher.until(s.Replica.Port, "SENTINEL", "GET-MASTER-ADDR-BY-NAME", "main")
}
