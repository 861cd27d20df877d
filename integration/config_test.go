package integration

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/cached/cached"
	_ "github.com/cached/cached/codec/protobuf"
	"github.com/cached/cached/config"
	"github.com/cached/cached/integration/servers"
	. "github.com/cached/cached/internal/cachetest"
)

// configured returns a cache of that name, as a config file describes it.
func configured(t *testing.T, name, format string, args ...any) *Cache {
	t.Helper()
	file, err := config.Parse(fmt.Appendf(nil, format, args...))
	require.NoError(t, err)
	opts, err := file.Options(name)
	require.NoError(t, err)
	return Open[string](t, name, opts)
}

func TestConfigObjectsReachHostedServers(t *testing.T) {
	t.Parallel()
	const password = `p@ss/#%&+?`
	login := servers.MemcachedWithLogin(t, "me:"+password)
	secure, cert, key := servers.RedisTLS(t, "--requirepass", password)
	secureMemcached, memcachedCert := servers.MemcachedTLS(t)
	socket, group := servers.RedisOnSocket(t, "--requirepass", password), servers.StartSentinel(t)
	group.Master.Do("ACL", "SETUSER", "me", "on", ">"+password, "allkeys", "allchannels", "+@all")
	group.Master.Do("ACL", "SETUSER", "default", "resetkeys")
	for name, object := range map[string]string{
		"memcached login": fmt.Sprintf("type: memcached, host: %s, port: %s, username: me, password: %q", login.Host, login.Port, password),
		"memcached tls":   fmt.Sprintf("type: memcached, hosts: [%q], tls: true, tlsCA: %s", secureMemcached.Addr(), memcachedCert),
		"valkey tls": fmt.Sprintf("type: valkey, host: %s, port: %s, db: 3, password: %q, tls: true, tlsCA: %s, tlsCert: %[4]s, tlsKey: %s",
			secure.Host, secure.Port, password, cert, key),
		"redis socket":    fmt.Sprintf("type: redis, host: %s, db: 3, password: %q", socket.Addr(), password),
		"valkey cluster":  fmt.Sprintf("type: valkey+cluster, hosts: %q", strings.Join(addrs(servers.Cluster(t)), ",")),
		"valkey sentinel": fmt.Sprintf("type: valkey+sentinel, hosts: %q, masterName: main, username: me, password: %q", group.Watcher.Addr(), password),
	} {
		t.Run(name, func(t *testing.T) {
			const file = "name: kittens\nbackend: {%s}\ndefaults: {lease: 1h, tags: tag, near: {maxEntries: 10}}"
			writer, reader := configured(t, "kittens", file, object), configured(t, "kittens", file, object)
			Serves(t, writer, "key", Value("v"), "v", cached.Loaded)
			Holds(t, reader, "key", "v")
			untilNear(t, reader, "v")
			assert.Zero(t, writer.Stats().BackendErrors+reader.Stats().BackendErrors)
		})
	}
}

func TestOneVariableMovesACacheFromMemoryToAServer(t *testing.T) {
	const file = "backend: {type: '${CACHE_TYPE:-memory}', host: '${CACHE_HOST}', port: '${CACHE_PORT:-}', maxBytes: 1kB}"
	large := strings.Repeat("x", 1000)
	t.Setenv("CACHE_TYPE", "")
	require.ErrorIs(t, configured(t, "kittens", file).Set(t.Context(), "key", large), cached.ErrTooLarge)
	onBoth(t, func(t *testing.T, k kind, s *servers.Server) {
		t.Setenv("CACHE_TYPE", k.name)
		t.Setenv("CACHE_HOST", s.Host)
		t.Setenv("CACHE_PORT", s.Port)
		Set(t, configured(t, "kittens", file), "key", large)
		Holds(t, Open[string](t, "kittens", at(k.url(s.Addr()))), "key", large)
	})
}

func TestConfigKeysTakeEffectOnAServer(t *testing.T) {
	t.Parallel()
	onBoth(t, func(t *testing.T, k kind, s *servers.Server) {
		with := func(name, defaults string) *Cache {
			return configured(t, name, "backend: %s\ndefaults: {%s}", k.url(s.Addr()), defaults)
		}
		t.Run("version", func(t *testing.T) {
			Set(t, with("version", "version: 1.10"), "key", "v")
			Holds(t, with("version", `version: "1.10"`), "key", "v")
			Holds(t, with("version", "version: 1.1"), "key", "")
		})
		t.Run("softTimeout", func(t *testing.T) {
			c, origin := with("soft", "softTimeout: 10ms, staleIfError: 1h"), NewOrigin(t)
			Set(t, c, "key", "old", cached.Expire(time.Millisecond))
			UntilHolds(t, c, "key", "")
			Serves(t, c, "key", origin.Produce, "old", cached.Fallback)
			origin.Next().Return("new")
			UntilHolds(t, c, "key", "new")
		})
		t.Run("maxLoads", func(t *testing.T) {
			c, origin := with("loads", "maxLoads: 1"), NewOrigin(t)
			Ask(t.Context(), c, "first", origin.Produce)
			origin.Next()
			Ask(t.Context(), c, "second", Value("v"), cached.LoadTimeout(100*time.Millisecond)).Ends(t, cached.ErrTimeout)
		})
		t.Run("standbyFor", func(t *testing.T) {
			c := with("standby", "standbyFor: 1h")
			s.Kill()
			Until(t, "a result is kept", func() bool {
				return Ask(t.Context(), c, "key", Value("v")).Ends(t, nil).Info.Source != cached.Loaded
			})
		})
	})
}

func TestConfigNamesTheProtobufCodec(t *testing.T) {
	t.Parallel()
	s := servers.Redis(t)
	file, err := config.Parse([]byte("codec: protobuf\nbackend: " + redisKind.url(s.Addr())))
	require.NoError(t, err)
	opts, err := file.Options("names")
	require.NoError(t, err)
	c := Open[*wrapperspb.StringValue](t, "names", opts)
	require.NoError(t, c.Set(t.Context(), "key", wrapperspb.String("Tom")))
	assert.Contains(t, s.Do("GET", "names:key"), "\x0a\x03Tom")
	got, _, err := c.Get(t.Context(), "key")
	require.NoError(t, err)
	assert.Equal(t, "Tom", got.GetValue())
}
