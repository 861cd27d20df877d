package integration

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/cached/cached"
	"github.com/cached/cached/integration/servers"
	. "github.com/cached/cached/internal/cachetest"
)

// A lease of an hour outlasts the tests' patience, so a caller that waits for one fails its test.

func TestNobodyWaitsForALeaseOnAServerWithoutCAS(t *testing.T) {
	t.Parallel()
	url := memcachedKind.url(servers.Memcached(t, "-C").Addr())
	fleet, origin := Fleet(t, 2, cached.Options{URL: url, Lease: time.Hour, Tags: []string{"tag"}}), NewOrigin(t)
	Ask(t.Context(), fleet[0], "key", origin.Produce)
	origin.Next()
	for _, c := range []*Cache{fleet[1], fleet[1], fleet[0]} {
		Serves(t, c, "key", Value("v"), "v", cached.Loaded)
	}
	Set(t, fleet[0], "key", "set")
	Holds(t, fleet[1], "key", "set")
}

func TestNobodyWaitsForAClaimThatOnlyALaggingReplicaShows(t *testing.T) {
	t.Parallel()
	master := servers.Join(t, nil)
	replica := servers.Join(t, []*servers.Server{master})
	says := func(s *servers.Server, want string, command ...any) {
		Until(t, want, func() bool { return strings.Contains(s.Do(command...), want) })
	}
	master.Do("CLUSTER", "ADDSLOTSRANGE", 0, 16383)
	says(replica, master.Do("CLUSTER", "MYID"), "CLUSTER", "NODES")
	replica.Do("CLUSTER", "REPLICATE", master.Do("CLUSTER", "MYID"))
	for _, s := range []*servers.Server{master, replica} {
		says(s, "cluster_state:ok", "CLUSTER", "INFO")
		says(s, "slave", "CLUSTER", "NODES")
	}
	says(replica, "master_link_status:up", "INFO", "replication")

	var logs Logs
	writer, origin := New(t, cached.Options{URL: "redis+cluster://" + master.Addr(), Lease: time.Hour}), NewOrigin(t)
	call := Ask(t.Context(), writer, "claimed", origin.Produce)
	load := origin.Next()
	says(replica, "1", "DBSIZE")
	says(master, replica.Port, "CLUSTER", "SLOTS") // It lists a replica once that has caught up.
	reader := Open[string](t, writer.Name(), cached.Options{URL: "redis+cluster://" + master.Addr() + "?read_only=true", Lease: time.Hour, Logger: logs.Logger()})
	Holds(t, reader, "claimed", "")
	replica.Do("CONFIG", "SET", "masteruser", "nobody", "masterauth", "wrong") // It cannot connect again, and goes on serving what it has.
	replica.Do("CLIENT", "KILL", "TYPE", "master")
	load.Return("v")
	call.Ends(t, nil)
	Set(t, writer, "unseen", "v")

	replica.Do("CONFIG", "RESETSTAT")
	for _, key := range []string{"claimed", "unseen"} {
		assert.Equal(t, "v", Ask(t.Context(), reader, key, Value("loaded")).Ends(t, nil).Value)
	}
	assert.Contains(t, replica.Do("INFO", "commandstats"), "cmdstat_get")
	assert.Contains(t, logs.String(), "replicas")
}
