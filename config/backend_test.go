package config

import (
	"fmt"
	"net"
	"runtime"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/cached/cached"
)

// builds checks the URL that each backend becomes, without opening it.
func builds(t *testing.T, urls map[string]string) {
	t.Helper()
	for text, want := range urls {
		root, err := parse([]byte(text), false)
		require.NoError(t, err, text)
		got, err := backendURL(root)
		assert.NoError(t, err, text)
		assert.Equal(t, want, got, text)
	}
}

func TestHostAndPortMakeAnAddress(t *testing.T) {
	builds(t, map[string]string{
		`{type: redis, host: h, port: 7000, db: 1}`:      "redis://h:7000/1",
		`{port: "7000", type: redis, host: "h:7000"}`:    "redis://h:7000",
		`{type: redis, host: "::1", port: 7000}`:         "redis://[::1]:7000",
		`{type: redis, host: "[::1]", port: 7000}`:       "redis://[::1]:7000",
		`{type: memcached, host: h}`:                     "memcached://h",
		`{type: memcached, port: 7000}`:                  "memcached://127.0.0.1:7000",
		`{type: memcached, hosts: [a, b, /c], port: 70}`: "memcached://a:70,b:70,/c",
		`{<<: {type: redis, hosts: [a]}, host: b}`:       "redis://b",
	})
	refuses(t, map[string]string{
		"backend: {type: redis, host: a, hosts: b}":    "backend.hosts: repeated key",
		"backend: {type: redis, host: 'a:1', port: 2}": `host "a" has another port`,
		"backend: {type: redis, port: 0}":              "want a port from 1 to 65535",
		"backend: {type: redis, port: 65536}":          "want a port from 1 to 65535",
		"backend: {type: redis, port: 'tcp://h:1'}":    "want a port from 1 to 65535",
	})
}

func TestObjectsReachHostedServers(t *testing.T) {
	builds(t, map[string]string{
		`{type: memcached, hosts: [a, b], username: me, password: "p@ss/ #"}`: "memcached://me:p%40ss%2F%20%23@a,b",
		`Valkey`: "valkey://",
		`{type: valkey, host: h, db: 1, password: p}`:                   "valkey://:p@h/1",
		`{type: valkey, host: h, tls: true}`:                            "valkeys://h",
		`{type: valkeys, host: h, tls: true}`:                           "valkeys://h",
		`{type: valkey+cluster, hosts: [a, b], tls: true}`:              "valkeys+cluster://a,b",
		`{type: valkey+sentinel, hosts: a, masterName: m, password: p}`: "valkey+sentinel://a?master_name=m&password=p",
		`{type: redis, host: /run/redis.sock}`:                          "redis:///run/redis.sock",
		`{type: valkey, hosts: ["/run/a b?.sock"], db: 2, password: p}`: "valkey://:p@/run/a%20b%3F.sock?db=2",
		`{type: memory, maxBytes: 256MB}`:                               "memory://?max_bytes=256MB",
		`{type: memory, maxBytes: 1.5 GiB, maxEntries: 5}`:              "memory://?max_bytes=1.5GiB&max_entries=5",
		`{type: memory, maxBytes: 8_000_000_000}`:                       "memory://?max_bytes=8000000000",
		`{type: memory, maxBytes: 0}`:                                   "memory://",
	})
	refuses(t, map[string]string{
		"backend: {type: memory, maxBytes: 256M}":     `backend.maxBytes: bad value "256M": want a size`,
		"backend: {type: memory, maxBytes: -1}":       "want a size",
		"backend: {type: memory, maxBytes: 1.000}":    "want a size",
		"backend: {type: redis+cluster, hosts: /run}": "a Unix socket is for a single server",
		"backend: {type: redis, hosts: [/a, /b]}":     "a Unix socket is for a single server",
	})
}

func TestOneVariableSwitchesTheType(t *testing.T) {
	const text = "backend: {type: ${TYPE}, host: h, port: 70, db: 1, masterName: m, longKeys: md5, maxEntries: 5}"
	for scheme, want := range map[string]string{
		"noop":           "noop://",
		"memory":         "memory://?max_entries=5",
		"memcached":      "memcached://h:70?long_keys=md5",
		"redis":          "redis://h:70/1",
		"redis+sentinel": "redis+sentinel://h:70/1?master_name=m",
	} {
		t.Setenv("TYPE", scheme)
		assert.Equal(t, want, optionsOf(t, text, "any").URL)
	}
	builds(t, map[string]string{`{type: memory, hosts: ${NO_SUCH}, password: ${NO_SUCH}, tls: true}`: "memory://"})
	refuses(t, map[string]string{
		"backend: {type: redis, masterName: m}": "backend.masterName: type redis does not take this key",
		"backend: {type: ${TYPE}, poolSzie: 1}": `did you mean "poolSize"?`,
	})
}

func TestEmptyVariableIsNeverTakenForLoopback(t *testing.T) {
	t.Setenv("H", "")
	t.Setenv("SPACE", " ")
	for _, backend := range []string{
		`{type: redis, hosts: "${H}:7000"}`, `{type: redis, hosts: "${H:-}:7000"}`,
		`{type: redis, hosts: "${SPACE}:7000"}`,
		`{type: redis, hosts: "[${H}]:7000"}`, `{type: redis, hosts: "${H}${H}:7000"}`,
		`{type: redis, host: ${H}, port: 7000}`,
		`{type: memcached, hosts: "a:1, ${H}:7000"}`, `{type: memcached, hosts: [a, "${H}:7000"]}`,
		`redis://${H}`, `redis://${H}/1`, `redis://:p@${H:-}:7000`,
		`memcached://a,${H}:7000`, `${SCHEME:-redis://}${H}:7000`,
	} {
		refuses(t, map[string]string{"backend: " + backend: "is empty, where a host should be"})
	}
	builds(t, map[string]string{
		`{type: redis, hosts: "${H}cache.test:7000"}`: "redis://cache.test:7000",
		`{type: redis, hosts: ":7000"}`:               "redis://:7000",
		`redis://${H}:${H}@h`:                         "redis://:@h",
		`redis://${H:-}h`:                             "redis://h",
	})
}

func TestUnsetPartsOfABackendAreLeftOut(t *testing.T) {
	t.Setenv("SET", "5")
	builds(t, map[string]string{
		`{type: redis, host: h, port: ${NO_SUCH:-}, db: ${NO_SUCH:-}, tls: ${NO_SUCH:-}}`: "redis://h",
		`{type: memcached, hosts: [a, "${NO_SUCH:-}"]}`:                                   "memcached://a",
		`redis://h?pool_size=${NO_SUCH:-}`:                                                "redis://h",
		`redis://h?db=${NO_SUCH:-}&pool_size=${SET:-}&protocol=${NO_SUCH:-}`:              "redis://h?pool_size=5",
	})
}

func TestLoadDialsNothing(t *testing.T) {
	server, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer server.Close()
	var text strings.Builder
	text.WriteString("caches:\n")
	for i, url := range []string{
		"memcached://%s?timeout=1s", "redis://%s?min_idle_conns=8",
		"REDIS://%s?min%%5Fidle_conns=%%2B8", "rediss://%s?pipeline_min_idle_conns=8",
		"redis+cluster://%s?min_idle_conns=8&route_by_latency=true",
		"redis+sentinel://%s?master_name=m&min_idle_conns=8",
		"redis+sentinel://%s?master_name=m&min_idle_conns=8&route_randomly=true",
	} {
		for n := range 20 { // A client that is closed at once does not always get to dial.
			fmt.Fprintf(&text, "  c%d-%d: {backend: '%s&pool_size=%d'}\n", i, n, fmt.Sprintf(url, server.Addr()), n+10)
		}
	}
	assert.Contains(t, optionsOf(t, text.String(), "c1-0").URL, "min_idle_conns=8")
	goleak.VerifyNone(t)

	// Connections are accepted in order, so this one is first only if there was no other.
	ours, err := new(net.Dialer).DialContext(t.Context(), "tcp", server.Addr().String())
	require.NoError(t, err)
	defer ours.Close()
	first, err := server.Accept()
	require.NoError(t, err)
	defer first.Close()
	assert.Equal(t, ours.LocalAddr().String(), first.RemoteAddr().String())

	refuses(t, map[string]string{
		"backend: redis://h?min_idle_conns=many":               "line 1: backend: redis: parameter min_idle_conns",
		"backend: redis://h?min_idle_conns=70000":              "parameter min_idle_conns",
		"backend: redis://h?min_idle_conns=1&min_idle_conns=2": "given 2 times",
		"backend: redis+sentinel://h?min_idle_conns=1":         "master_name is missing",
	})
}

func TestBackendThatManyCachesNameIsPaidForOnce(t *testing.T) {
	var hosts []string
	for i := range 200 {
		hosts = append(hosts, fmt.Sprint("cache", i, ".test"))
	}
	for _, backend := range []string{
		"{type: memcached, hosts: [" + strings.Join(hosts, ",") + "]}", "{type: redis, host: h, poolSize: 65536}",
	} {
		for _, alias := range []string{"*b", "{<<: *b}"} {
			var text strings.Builder
			text.WriteString("x-backend: &b " + backend + "\ncaches:\n")
			for i := range 500 {
				fmt.Fprintf(&text, "  c%d: {backend: %s}\n", i, alias)
			}
			var before, after runtime.MemStats
			runtime.ReadMemStats(&before)
			c, err := Parse([]byte(text.String()))
			runtime.ReadMemStats(&after)
			require.NoError(t, err)
			require.Len(t, c.Names(), 500)
			assert.Less(t, after.TotalAlloc-before.TotalAlloc, uint64(100<<20))
		}
	}
}

func TestConnectionStringGetsTheURLToWrite(t *testing.T) {
	const azure = "a.example:6380,password=secret=,ssl=True,abortConnect=False"
	_, fromFile := Parse([]byte("backend: " + azure))
	_, fromOptions := cached.New[string]("n", cached.Options{URL: azure})
	for _, err := range []error{fromFile, fromOptions} {
		require.ErrorContains(t, err, "write rediss://:PASSWORD@a.example:6380")
		assert.NotContains(t, err.Error(), "secret")
	}
}
