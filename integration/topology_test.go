package integration

import (
	"strings"
	"testing"
	"time"

	"github.com/bradfitz/gomemcache/memcache"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	"github.com/cached/cached/backend"
	"github.com/cached/cached/backend/backendtest"
	"github.com/cached/cached/integration/servers"
	. "github.com/cached/cached/internal/cachetest"
	"github.com/cached/cached/memcached"
)

// deployment is some servers, and the way to them.
type deployment struct {
	url     string
	client  func(*testing.T) backend.Backend // in place of url: a backend on a new client of the user's
	servers []*servers.Server                // those that hold keys
}

func on(url string, all ...*servers.Server) deployment { return deployment{url: url, servers: all} }

func (d deployment) open(t *testing.T) backend.Backend {
	if d.client != nil {
		return d.client(t)
	}
	return open(t, d.url)
}

// peer opens a backend with connections of its own, as another process would. Equal URLs share theirs.
func (d deployment) peer(t *testing.T) backend.Backend {
	separator := "?"
	if strings.Contains(d.url, "?") {
		separator = "&"
	}
	d.url += separator + "pool_size=33"
	return d.open(t)
}

func (d deployment) options(t *testing.T) cached.Options {
	if d.client != nil {
		return cached.Options{Backend: d.client(t)}
	}
	return at(d.url)
}

var topologies = map[string]func(*testing.T) deployment{
	"memcached": func(t *testing.T) deployment {
		s := servers.Memcached(t)
		return on("memcached://"+s.Addr(), s)
	},
	"memcached three": func(t *testing.T) deployment {
		all := three(t, memcachedKind)
		return on(memcachedKind.url(addrs(all)...), all...)
	},
	"memcached unix": func(t *testing.T) deployment {
		s := servers.MemcachedOnSocket(t)
		return on("memcached://"+s.Addr(), s)
	},
	"memcached tls": func(t *testing.T) deployment {
		s, cert := servers.MemcachedTLS(t)
		return on("memcached://"+s.Addr()+"?tls=true&tls_ca="+cert, s)
	},
	"memcached password": func(t *testing.T) deployment {
		s := servers.MemcachedWithLogin(t, "me:p@ss")
		return on("memcached://me:p%40ss@"+s.Addr(), s)
	},
	"memcached twemproxy": func(t *testing.T) deployment {
		proxy := servers.Twemproxy(t, servers.Memcached(t), servers.Memcached(t))
		return on("memcached://"+proxy.Addr(), proxy)
	},
	"memcached client": func(t *testing.T) deployment {
		all := three(t, memcachedKind)
		return deployment{servers: all, client: func(t *testing.T) backend.Backend { return memcached.New(closing(t, memcache.New(addrs(all)...))) }}
	},
	"redis": func(t *testing.T) deployment {
		s := servers.Redis(t)
		return on("redis://"+s.Addr()+"/2", s)
	},
	"redis cluster": func(t *testing.T) deployment {
		nodes := servers.Cluster(t)
		return on(clusterURL(nodes), nodes...)
	},
	"redis sentinel": func(t *testing.T) deployment {
		group := servers.StartSentinel(t)
		group.Watcher.Do("SENTINEL", "SET", "main", "down-after-milliseconds", 600_000) // A killed master is not replaced.
		return on(group.URL(), group.Master)
	},
	"redis tls password": func(t *testing.T) deployment {
		s, cert, key := servers.RedisTLS(t, "--requirepass", "p@ss/word")
		return on("rediss://:p%40ss%2Fword@"+s.Addr()+"?tls_ca="+cert+"&tls_cert="+cert+"&tls_key="+key, s)
	},
	"redis unix": func(t *testing.T) deployment {
		s := servers.RedisOnSocket(t, "--requirepass", "secret")
		return on("valkey://secret@"+s.Addr()+"?db=1&protocol=2", s)
	},
	"redis acl": func(t *testing.T) deployment {
		s := servers.Redis(t)
		return on("redis://"+anyNameUser(t, s)+"/1", s)
	},
	"redis ring": func(t *testing.T) deployment {
		all := three(t, redisKind)
		return deployment{servers: all, client: func(t *testing.T) backend.Backend { return ring(t, addrs(all)) }}
	},
}

func at(url string) cached.Options { return cached.Options{URL: url} }

func TestTopologies(t *testing.T) {
	t.Parallel()
	for name, start := range topologies {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := start(t)
			opts := d.options(t)
			t.Run("conformance", func(t *testing.T) {
				hooks := backendtest.Hooks{
					Peer: func(t *testing.T, _ backend.Backend) backend.Backend { return d.peer(t) },
					Faulty: func(t *testing.T) (backend.Backend, func()) {
						doomed := start(t)
						return doomed.open(t), func() {
							for _, s := range doomed.servers {
								s.Kill()
							}
						}
					},
					MaxValue: 1<<20 - 1024,
				}
				backendtest.RunWith(t, d.open, hooks)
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
			t.Run("ping", func(t *testing.T) { checkPing(t, shared, d) })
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

// checkPing leaves the last server dead.
func checkPing(t *testing.T, opts cached.Options, d deployment) {
	c, lost := New(t, opts), d.servers[len(d.servers)-1]
	require.NoError(t, c.Ping(t.Context()))
	assert.Zero(t, c.Stats())
	lost.Kill()
	require.Error(t, c.Ping(t.Context()))
	opts.Backend = d.options(t).Backend // A Ring that has been open for a while drops the dead shard.
	require.Error(t, New(t, opts).Ping(t.Context()), "a cache that starts without the server")
}
