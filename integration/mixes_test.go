package integration

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	"github.com/cached/cached/integration/servers"
	. "github.com/cached/cached/internal/cachetest"
)

// mixes returns opts alone, with each feature that adds work on a server, and with all of them.
func mixes(opts cached.Options) map[string]cached.Options {
	all, every := map[string]cached.Options{"plain": opts}, opts
	for name, add := range map[string]func(*cached.Options){
		"lease":   func(o *cached.Options) { o.Lease = time.Hour },
		"near":    func(o *cached.Options) { o.Near = lasting },
		"tags":    func(o *cached.Options) { o.Tags = []string{"tag"} },
		"standby": func(o *cached.Options) { o.StandbyFor = time.Hour },
	} {
		one := opts
		add(&one)
		add(&every)
		all[name] = one
	}
	all["everything"] = every
	return all
}

// loads are calls that succeed with no server.
var loads = map[string]func(context.Context, *Cache) error{
	"GetOrElse": func(ctx context.Context, c *Cache) error { _, err := c.GetOrElse(ctx, "key", Value("v")); return err },
	"GetOrElse that tags its result": func(ctx context.Context, c *Cache) error {
		_, err := c.GetOrElse(ctx, "key", func(ctx context.Context) (string, error) {
			cached.Override(ctx, cached.Tags("late"))
			return "v", nil
		})
		return err
	},
	"GetManyOrElse": func(ctx context.Context, c *Cache) error {
		_, err := c.GetManyOrElse(ctx, Numbers(50), Echo)
		return err
	},
}

// needServer are calls that fail with no server.
var needServer = map[string]func(context.Context, *Cache) error{
	"Get":            func(ctx context.Context, c *Cache) error { _, _, err := c.Get(ctx, "key"); return err },
	"Set":            func(ctx context.Context, c *Cache) error { return c.Set(ctx, "key", "v") },
	"Unset":          func(ctx context.Context, c *Cache) error { return c.Unset(ctx, "key") },
	"UnsetMany":      func(ctx context.Context, c *Cache) error { return c.UnsetMany(ctx, Numbers(50)...) },
	"MarkStale":      func(ctx context.Context, c *Cache) error { return c.MarkStale(ctx, "key") },
	"InvalidateTags": func(ctx context.Context, c *Cache) error { return c.InvalidateTags(ctx, "tag") },
	"Ping":           func(ctx context.Context, c *Cache) error { return c.Ping(ctx) },
}

// It needs a process that keeps time, so it does not run in parallel.
func TestFrozenServerCostsACallOneWait(t *testing.T) {
	const wait = time.Second // also the clients' default
	check := func(t *testing.T, url, patient string, frozen ...*servers.Server) {
		var (
			wg    sync.WaitGroup
			start = make(chan struct{})
		)
		for limit, opts := range map[string]cached.Options{"no Timeout": {URL: url}, "Timeout": {URL: url + patient, Timeout: wait}} {
			for mix, opts := range mixes(opts) {
				for want, calls := range map[error]map[string]func(context.Context, *Cache) error{nil: loads, cached.ErrTimeout: needServer} {
					for name, call := range calls {
						c, what := New(t, opts), fmt.Sprintf("%s, %s, %s", name, mix, limit)
						Until(t, "the server answers", func() bool { return c.Ping(t.Context()) == nil })
						wg.Go(func() {
							<-start
							began := time.Now()
							assert.ErrorIs(t, call(t.Context(), c), want, what)
							assert.Less(t, time.Since(began), 2*wait, what)
						})
					}
				}
			}
		}
		for _, s := range frozen {
			s.Freeze()
			defer s.Thaw()
		}
		close(start)
		wg.Wait()
	}
	const pool = "?pool_size=1000"
	onBoth(t, func(t *testing.T, k kind, s *servers.Server) {
		check(t, k.url(s.Addr())+pool, map[string]string{"redis": "&read_timeout=1h", "memcached": "&timeout=1h"}[k.name], s)
	})
	t.Run("cluster", func(t *testing.T) {
		nodes := servers.Cluster(t)
		check(t, clusterURL(nodes)+pool, "&read_timeout=1h", nodes...)
	})
	t.Run("sentinel", func(t *testing.T) {
		group := servers.StartSentinel(t)
		group.Watcher.Do("SENTINEL", "SET", "main", "down-after-milliseconds", 60_000)
		check(t, group.URL()+"&"+pool[1:], "&read_timeout=1h", group.Master)
	})
}

func TestRemovalsWorkOnAFullRedis(t *testing.T) {
	t.Parallel()
	s, ctx := servers.Redis(t), t.Context()
	for mix, opts := range mixes(at(redisKind.url(s.Addr()))) {
		for name, remove := range map[string]func(*Cache) error{
			"InvalidateTags": func(c *Cache) error { return c.InvalidateTags(ctx, "own", "unused") },
			"UnsetMany":      func(c *Cache) error { return c.UnsetMany(ctx, "key", "other") },
			"Clear":          func(c *Cache) error { return c.Clear(ctx) },
		} {
			t.Run(name+" "+mix, func(t *testing.T) {
				fleet := Fleet(t, 2, opts)
				Set(t, fleet[0], "key", "old", cached.Tags("own"))
				Holds(t, fleet[1], "key", "old")
				s.Do("CONFIG", "SET", "maxmemory", 1)
				defer s.Do("CONFIG", "SET", "maxmemory", 0)
				require.ErrorContains(t, fleet[0].Set(ctx, "other", "v"), "OOM")

				require.NoError(t, remove(fleet[0]))
				Holds(t, fleet[0], "key", "")
				UntilHolds(t, fleet[1], "key", "")
				Serves(t, fleet[1], "key", Value("new"), "new", cached.Loaded, cached.Tags("own"))
			})
		}
	}
}

func TestOversizedValueRemovesTheOlderOneFromEveryInstance(t *testing.T) {
	t.Parallel()
	s := servers.Redis(t, "--proto-max-bulk-len", "1mb", "--rename-command", "CONFIG", "")
	ctx, huge := t.Context(), strings.Repeat("x", 1<<20+1)
	for mix, opts := range mixes(cached.Options{URL: redisKind.url(s.Addr()), FreshFor: time.Millisecond}) {
		for name, write := range map[string]func(*testing.T, *Cache){
			"Set": func(t *testing.T, c *Cache) { require.ErrorIs(t, c.Set(ctx, "key", huge), cached.ErrTooLarge) },
			"SetMany": func(t *testing.T, c *Cache) {
				values, _ := Echo(ctx, Numbers(20))
				values["key"] = huge
				require.ErrorIs(t, c.SetMany(ctx, values), cached.ErrTooLarge)
				stored, err := c.GetMany(ctx, Numbers(20))
				require.NoError(t, err)
				assert.Len(t, stored, 20, "the values that fit")
			},
			"a refresh": func(t *testing.T, c *Cache) {
				time.Sleep(2 * time.Millisecond)
				Serves(t, c, "key", Value(huge), "old", cached.Stale)
			},
		} {
			t.Run(name+" "+mix, func(t *testing.T) {
				fleet := Fleet(t, 2, opts)
				Set(t, fleet[0], "key", "old")
				Holds(t, fleet[1], "key", "old")
				write(t, fleet[0])
				for _, c := range fleet {
					UntilHolds(t, c, "key", "")
				}
			})
		}
	}
}

func TestDistantRedisHitsWithinAShortTimeout(t *testing.T) {
	t.Parallel()
	s := servers.Redis(t, "--requirepass", "secret")
	for mix, opts := range mixes(cached.Options{Timeout: 100 * time.Millisecond}) {
		t.Run(mix, func(t *testing.T) {
			proxy := servers.NewProxy(t, s)
			proxy.Delay.Store(int64(40 * time.Millisecond))
			opts.URL, opts.Lease = "redis://secret@"+proxy.Addr()+"/2", min(opts.Lease, time.Second)
			c := New(t, opts)
			Until(t, "a hit", func() bool {
				Ask(t.Context(), c, "key", Value("v")).Ends(t, nil)
				stats := c.Stats()
				return stats.FreshHits > stats.StandbyHits && (opts.Near.MaxEntries == 0 || stats.NearHits > 0)
			})
		})
	}
}

func TestCallersInAHurryLeaveTheServerToOthers(t *testing.T) {
	t.Parallel()
	onBoth(t, func(t *testing.T, k kind, s *servers.Server) {
		proxy, hurry := servers.NewProxy(t, s), cached.Timeout(2*time.Millisecond)
		proxy.Delay.Store(int64(10 * time.Millisecond))
		for mix, opts := range mixes(at(k.url(proxy.Addr()))) {
			var logs Logs
			opts.Logger = logs.Logger()
			c := New(t, opts)
			for _, key := range Numbers(10) {
				Serves(t, c, key, Value("v"), "v", cached.Loaded, hurry)
				// If this process is held up, the reply may come before the timer is seen.
				if err := c.Set(t.Context(), "other"+key, "v", hurry); err != nil {
					require.ErrorIs(t, err, cached.ErrTimeout, mix)
				}
			}
			require.GreaterOrEqual(t, c.Stats().Timeouts, uint64(10), mix)
			Serves(t, c, "key", Value("v"), "v", cached.Loaded)
			Serves(t, c, "key", Value("other"), "v", cached.Fresh)
			assert.Zero(t, logs.Count("is down"), "%s: %s", mix, &logs)
		}
	})
}

func TestEveryWriteReachesTheMasterUnderReplicaOnly(t *testing.T) {
	t.Parallel()
	group, ctx := servers.StartSentinel(t), t.Context()
	for mix, opts := range mixes(at(group.URL() + "&replica_only=true")) {
		t.Run(mix, func(t *testing.T) {
			fleet := Fleet(t, 2, opts)
			c := fleet[0]
			Serves(t, c, "key", Value("v"), "v", cached.Loaded, cached.Tags("own"))
			AskMany(ctx, c, Echo, Numbers(20)...).Ends(t, nil)
			UntilHolds(t, fleet[1], "key", "v")
			UntilHolds(t, fleet[1], "7", "v-7")
			require.NoError(t, errors.Join(c.Ping(ctx), c.SetMany(ctx, map[string]string{"1": "v", "2": "v"}),
				c.MarkStale(ctx, "1", "2"), c.MarkTagsStale(ctx, "own"), c.UnsetMany(ctx, "1", "2"), c.InvalidateTags(ctx, "own")))
			assert.Equal(t, "0", group.Master.Do("EXISTS", c.Name()+":1", c.Name()+":2"))
			assert.Zero(t, c.Stats().BackendErrors)
		})
	}
	assert.Zero(t, group.Replica.Info("errorstat_READONLY"))
}
