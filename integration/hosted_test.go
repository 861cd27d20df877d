package integration

import (
	"fmt"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	"github.com/cached/cached/backend"
	"github.com/cached/cached/integration/servers"
	. "github.com/cached/cached/internal/cachetest"
)

func TestFailoverByHostNameLeavesNoConnectionOnTheOldMaster(t *testing.T) {
	t.Parallel()
	for _, nameLags := range []bool{false, true} {
		t.Run(fmt.Sprint("the name lags: ", nameLags), func(t *testing.T) {
			t.Parallel()
			old, next, gone := servers.Redis(t), servers.Redis(t), servers.Redis(t)
			name := servers.NewProxy(t, old)
			c := New(t, production(redisKind.url(name.Addr())))
			// It shares no pool with c, and never writes.
			reader := Open[string](t, c.Name(), cached.Options{URL: redisKind.url(name.Addr()) + "?pool_size=8"})
			Set(t, c, "key", "old")
			untilNear(t, c, "old")
			stop := crowd(t, 8, func(int) { _, _ = reader.GetMany(t.Context(), []string{"key", "other"}) })
			Until(t, "the pool has grown", func() bool { return name.Dials.Load() > 5 })
			stop()

			gone.Kill()
			old.Do("REPLICAOF", gone.Host, gone.Port) // It keeps its data, and hears of no write.
			if nameLags {
				require.ErrorContains(t, c.Unset(t.Context(), "key"), "READONLY")
				Holds(t, reader, "key", "old")
			}
			name.PointTo(next)
			Until(t, "the Unset lands", func() bool { return c.Unset(t.Context(), "key") == nil })

			Holds(t, reader, "key", "")
			Until(t, "the subscription moves", func() bool { return old.Info("pubsub_channels") == 0 && next.Info("pubsub_channels") > 0 })
			stop = crowd(t, 8, func(int) { Holds(t, reader, "key", "") })
			time.Sleep(100 * time.Millisecond)
			stop()
			Holds(t, c, "key", "")
			assert.Zero(t, reader.Stats().BackendErrors)
		})
	}
}

func TestOneEndpointInClusterModeWorksAndTheLogSaysSoOnce(t *testing.T) {
	t.Parallel()
	s := servers.Join(t, nil)
	s.Do("CLUSTER", "ADDSLOTSRANGE", 0, 16383)
	Until(t, "the cluster is up", func() bool { return strings.Contains(s.Do("CLUSTER", "INFO"), "cluster_state:ok") })
	CheckBehaviour(t, cached.Options{URL: redisKind.url(s.Addr())})

	var logs Logs
	opts := production(redisKind.url(s.Addr()))
	opts.Tags, opts.Logger = []string{"tag"}, logs.Logger()
	c := New(t, opts)
	for range 3 {
		AskMany(t.Context(), c, Echo, Numbers(50)...).Ends(t, nil)
		Serves(t, c, "7", Failure(ErrOrigin), "v-7", cached.Fresh)
	}
	assert.Zero(t, c.Stats().BackendErrors)
	assert.Equal(t, 1, logs.Count("redis+cluster://"), logs.String())
}

func TestPlainURLOfARealClusterFailsWithTheURLToUse(t *testing.T) {
	t.Parallel()
	c := New(t, cached.Options{URL: redisKind.url(servers.Cluster(t)[0].Addr())})
	_, err := c.GetMany(t.Context(), Numbers(50))
	assert.ErrorContains(t, err, "redis+cluster://")
}

func TestProxysErrorForEachKeyIsThatKeysError(t *testing.T) {
	t.Parallel()
	const failure = "-no upstream host\r\n"
	var down atomic.Bool
	url := redisKind.url(servers.Hosted(t, servers.Redis(t), func(command []string) string {
		switch {
		case command[0] == "mget" && command[1] == "up":
			return "*3\r\n$1\r\nv\r\n" + failure + "$-1\r\n"
		case !down.Load():
			return ""
		case command[0] == "mget":
			return fmt.Sprintf("*%d\r\n%s", len(command)-1, strings.Repeat(failure, len(command)-1))
		}
		return failure
	})) + "?protocol=2"
	results := open(t, url).(backend.MultiGetter).GetMany(t.Context(), []string{"up", "down", "missing"})
	assert.Equal(t, backend.Result{Value: []byte("v"), Found: true}, results[0])
	require.ErrorContains(t, results[1].Err, "no upstream host")
	assert.Zero(t, results[2])

	var logs Logs
	c := New(t, cached.Options{URL: url, StandbyFor: time.Hour, Logger: logs.Logger()})
	down.Store(true)
	Until(t, "the breaker opens", func() bool {
		_, err := c.GetMany(t.Context(), Numbers(3))
		require.Error(t, err)
		return logs.Count("server is down") > 0
	})
	AskMany(t.Context(), c, Echo, "a", "b").Ends(t, nil)
	Until(t, "standby serves", func() bool {
		AskMany(t.Context(), c, Echo, "a", "b").Ends(t, nil)
		return c.Stats().StandbyHits > 0
	})
}

func TestValueThatAReplyRefusesIsTooLargeAndTheOlderOneGoes(t *testing.T) {
	t.Parallel()
	s, large := servers.Redis(t), strings.Repeat("x", 5000)
	for reply, tooLarge := range map[string]bool{
		"ERR max request size exceeded. Limit: 4096 bytes, Actual: 5100 bytes": true,
		"ERR max single record size exceeded":                                  true,
		"ERR string exceeds maximum allowed size (proto-max-bulk-len)":         true,
		"ERR value is too large":                                               true,
		"ERR max daily request limit exceeded":                                 false,
	} {
		url := redisKind.url(servers.Hosted(t, s, func(command []string) string {
			if len(strings.Join(command, "")) > len(large) {
				return "-" + reply + "\r\n"
			}
			return ""
		}))
		for _, lease := range []time.Duration{0, time.Minute} {
			c, other := New(t, cached.Options{URL: url, Lease: lease}), open(t, redisKind.url(s.Addr()))
			gone := func() bool { _, found, err := other.Get(t.Context(), c.Name()+":key"); return err == nil && !found }
			Set(t, c, "key", "older")
			err := c.Set(t.Context(), "key", large)
			require.ErrorContains(t, err, reply)
			assert.True(t, gone(), reply)
			if !tooLarge {
				require.NotErrorIs(t, err, cached.ErrTooLarge)
				continue
			}
			require.ErrorIs(t, err, cached.ErrTooLarge)
			Set(t, c, "key", "older")
			require.NoError(t, c.MarkStale(t.Context(), "key"))
			Serves(t, c, "key", Value(large), "older", cached.Stale)
			Until(t, "the refresh removes the older value", gone)
		}
	}
}

// occupy opens more connections than s takes.
func occupy(t *testing.T, s *servers.Server, n int) {
	for range n {
		c, err := new(net.Dialer).DialContext(t.Context(), "tcp", s.Addr())
		require.NoError(t, err)
		closing(t, c)
	}
}

func TestMemcachedAtItsLimitOfConnectionsSaysSoAndNotWrongPassword(t *testing.T) {
	t.Parallel()
	limit := []string{"-c", "64", "-t", "1"}
	for login, s := range map[string]*servers.Server{
		"app:secret@": servers.MemcachedWithLogin(t, "app:secret", limit...),
		"":            servers.Memcached(t, limit...),
	} {
		occupy(t, s, 70)
		b := open(t, memcachedKind.url(login+s.Addr()))
		// The server hangs up at once, so now and then its reply is lost.
		Until(t, "the error names the cause", func() bool {
			_, _, err := b.Get(t.Context(), "key")
			require.Error(t, err)
			assert.NotRegexp(t, "(?i)password|secret", err.Error())
			return strings.Contains(err.Error(), "many open connections")
		})
	}
}
