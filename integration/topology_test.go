package integration

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	"github.com/cached/cached/backend"
	"github.com/cached/cached/backend/backendtest"
	"github.com/cached/cached/integration/servers"
	. "github.com/cached/cached/internal/cachetest"
)

// topologies start servers, and return the options that reach them.
var topologies = map[string]func(*testing.T) cached.Options{
	"memcached":       func(t *testing.T) cached.Options { return at("memcached://" + servers.Memcached(t).Addr()) },
	"memcached three": func(t *testing.T) cached.Options { return at(memcachedKind.url(addrs(three(t, memcachedKind))...)) },
	"memcached unix":  func(t *testing.T) cached.Options { return at("memcached://" + servers.MemcachedOnSocket(t).Addr()) },
	"memcached tls": func(t *testing.T) cached.Options {
		s, cert := servers.MemcachedTLS(t)
		return at("memcached://" + s.Addr() + "?tls=true&tls_ca=" + cert)
	},
	"memcached password": func(t *testing.T) cached.Options {
		return at("memcached://me:p%40ss@" + servers.MemcachedWithLogin(t, "me:p@ss").Addr())
	},
	"memcached twemproxy": func(t *testing.T) cached.Options {
		return at("memcached://" + servers.Twemproxy(t, servers.Memcached(t), servers.Memcached(t)).Addr())
	},
	"memcached client": func(t *testing.T) cached.Options {
		return cached.Options{Backend: memcachedKind.usersOwn(t, servers.Memcached(t).Addr())}
	},
	"redis":          func(t *testing.T) cached.Options { return at("redis://" + servers.Redis(t).Addr() + "/2") },
	"redis cluster":  func(t *testing.T) cached.Options { return at(clusterURL(servers.Cluster(t))) },
	"redis sentinel": func(t *testing.T) cached.Options { return at(servers.StartSentinel(t).URL()) },
	"redis tls password": func(t *testing.T) cached.Options {
		s, cert, key := servers.RedisTLS(t, "--requirepass", "p@ss/word")
		return at("rediss://:p%40ss%2Fword@" + s.Addr() + "?tls_ca=" + cert + "&tls_cert=" + cert + "&tls_key=" + key)
	},
	"redis unix": func(t *testing.T) cached.Options {
		return at("valkey://secret@" + servers.RedisOnSocket(t, "--requirepass", "secret").Addr() + "?db=1&protocol=2")
	},
	"redis acl":  func(t *testing.T) cached.Options { return at("redis://" + anyNameUser(t, servers.Redis(t)) + "/1") },
	"redis ring": func(t *testing.T) cached.Options { return cached.Options{Backend: ring(t, addrs(three(t, redisKind)))} },
}

func at(url string) cached.Options { return cached.Options{URL: url} }

func TestTopologies(t *testing.T) {
	for name, start := range topologies {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			opts := start(t)
			t.Run("conformance", func(t *testing.T) {
				backendtest.Run(t, func(t *testing.T) backend.Backend {
					if opts.URL == "" {
						return opts.Backend // Closing it leaves the user's client alone, or the next subtest fails.
					}
					return open(t, opts.URL)
				})
			})
			t.Run("behaviour", func(t *testing.T) { CheckBehaviour(t, opts) })
			shared := opts
			shared.Lease, shared.Near = 5*time.Second, cached.Near{MaxEntries: 1000}
			t.Run("behaviour with lease and near", func(t *testing.T) { CheckBehaviour(t, shared) })
			switch name {
			case "memcached", "redis":
				t.Run("hold", func(t *testing.T) { CheckHold(t, opts) })
				fallthrough
			case "redis cluster", "redis sentinel":
				t.Run("processes", func(t *testing.T) { checkProcesses(t, opts.URL) })
			}
			if name[:5] == "redis" {
				t.Run("near", func(t *testing.T) { checkNearFollows(t, opts) })
				t.Run("long clear", func(t *testing.T) { checkLongClear(t, opts) })
			}
		})
	}
}

func checkLongClear(t *testing.T, opts cached.Options) {
	c, keys := New(t, opts), Numbers(5000)
	AskMany(t.Context(), c, Echo, keys...).Ends(t, nil)
	Holds(t, c, "4999", "v-4999")
	require.NoError(t, c.Clear(t.Context()))
	left, err := c.GetMany(t.Context(), keys)
	require.NoError(t, err)
	require.Empty(t, left)
}
