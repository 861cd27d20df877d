package redis

import (
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached/internal/dsn"
)

// Nothing here connects. The tests against servers are in the integration module.

func clientOf[C any](t *testing.T, url string) C {
	t.Helper()
	b, err := open(url)
	require.NoError(t, err)
	client := b.(*Backend)
	t.Cleanup(func() { _ = client.Close() })
	typed, ok := client.client.(C)
	require.True(t, ok, "got a %T", client)
	return typed
}

func TestURLKeepsItsOwnParametersOverOurDefaults(t *testing.T) {
	opts := clientOf[*redis.Client](t, "rediss://me:p%40ss@host/3?pool_size=7&read_timeout=2s&tls_server_name=other").Options()
	assert.Equal(t, "host:6379 me p@ss other", strings.Join([]string{opts.Addr, opts.Username, opts.Password, opts.TLSConfig.ServerName}, " "))
	assert.Equal(t, []int{3, 7}, []int{opts.DB, opts.PoolSize})
	assert.Equal(t, []time.Duration{2 * time.Second, time.Second}, []time.Duration{opts.ReadTimeout, opts.DialTimeout})
}

func TestValkeySchemesAreRedisSchemes(t *testing.T) {
	for scheme, secure := range map[string]bool{"valkey": false, "valkeys": true} {
		assert.Equal(t, secure, clientOf[*redis.Client](t, scheme+"://a").Options().TLSConfig != nil)
		assert.Equal(t, secure, clientOf[*redis.ClusterClient](t, scheme+"+cluster://a").Options().TLSConfig != nil)
	}
}

func TestPathWithNoHostIsASocketUnlessItIsANumber(t *testing.T) {
	for url, want := range map[string]string{
		"redis:///":                       "tcp 127.0.0.1:6379 0 ",
		"redis:///2":                      "tcp 127.0.0.1:6379 2 ",
		"redis:///run/a%20b%40c.sock":     "unix /run/a b@c.sock 0 ",
		"redis://:p@/run/redis.sock?db=2": "unix /run/redis.sock 2 p",
	} {
		opts := clientOf[*redis.Client](t, url).Options()
		assert.Equal(t, want, fmt.Sprintf("%s %s %d %s", opts.Network, opts.Addr, opts.DB, opts.Password))
	}
}

func TestOnlySentinelsGetTheShortTimeout(t *testing.T) {
	const url = "redis+sentinel://a?master_name=m&read_timeout=2s&disableIdentity=false"
	single, routed := clientOf[*redis.Client](t, url).Options(), clientOf[*redis.ClusterClient](t, url+"&replica_only=true").Options()
	for _, timeout := range []time.Duration{single.ReadTimeout, single.WriteTimeout, routed.ReadTimeout, routed.WriteTimeout} {
		assert.Equal(t, 2*time.Second, timeout)
	}
}

func TestOnlyEqualURLsShareAClient(t *testing.T) {
	client := clientOf[*redis.Client](t, "redis://a/1?pool_size=2&read_timeout=3s")
	assert.Same(t, client, clientOf[*redis.Client](t, "valkey://a:6379/1?read_timeout=3s&pool_size=2"))
	seen := map[*redis.Client]bool{client: true}
	for _, url := range []string{"redis://a", "redis://a/1", "redis://:p@a", "redis://u:p@a", "rediss://a", "rediss://a?skip_verify=true", "rediss://a?tls_server_name=b"} {
		other := clientOf[*redis.Client](t, url)
		assert.False(t, seen[other], url)
		seen[other] = true
	}
}

func TestClusterURLTakesAListOfHosts(t *testing.T) {
	opts := clientOf[*redis.ClusterClient](t, "rediss+cluster://a:1,b?addr=c:3").Options()
	assert.ElementsMatch(t, []string{"a:1", "b:6379", "c:3"}, opts.Addrs)
	assert.NotNil(t, opts.TLSConfig)
}

var badURLs = map[string]string{
	"redis://a,user=me,password=secret,defaultDatabase=3":                  "write redis://USER:PASSWORD@a/DATABASE",
	"redis+sentinel://a?master_name=m&password=secret&ssl=true":            "write rediss+sentinel://a with its other parameters",
	"redis://a:6380,ssl=True,password=x@secret":                            "write rediss://:PASSWORD@HOST:PORT",
	"redis://secret,ssl=x@a?bad=1":                                         "write redis://HOST:PORT",
	"redis://a:6379/0,auth=secret":                                         "percent-encode",
	"redis://a.example:6380,password=se/cret=,ssl=True,abortConnect=False": "write rediss://:PASSWORD@a.example:6380 ",
	"redis://a,password=secret":                                            "write redis://:PASSWORD@a ",
	"redis://password=secret,a,ssl=true":                                   "write rediss://HOST:PORT",
	"redis://:secret@a:6380/2?ssl=true":                                    "write rediss://:PASSWORD@a:6380/2",
	"redis://me:secret?ssl=True":                                           "write rediss://HOST:PORT",
	"redis://:secret@a?ssl=false":                                          "write redis://:PASSWORD@a",
	"valkey+cluster://a?tls=true":                                          "write valkeys+cluster://a",
	"rediss://:secret@a?ssl_cert_reqs=none":                                "write rediss://:PASSWORD@a?skip_verify=true",
	"redis://a?ssl_cert_reqs=CERT_NONE&ssl=true":                           "write rediss://a?skip_verify=true",
	"rediss://a?ssl_cert_reqs=required&ssl_ca_certs=secret":                "write rediss://a?tls_ca=FILE",
	"redis://:secret@a:port":                                               "bad port",
	"redis://:secret@a,b":                                                  "takes one host",
	"redis://:secret@a/db":                                                 "invalid database number",
	"redis://:secret@a?pool=1":                                             "unexpected option: pool",
	"redis://:secret@a?pool_size=many":                                     "pool_size",
	"redis://:secret@a?skip_verify=true":                                   "use rediss",
	"redis://:secret%zz@a":                                                 "bad escape",
	"redis://:1/secret@a":                                                  "percent-encode",
	"redis://:1?secret@a":                                                  "percent-encode",
	"redis://:1#secret@a":                                                  "percent-encode",
	"redis:///secret@a":                                                    "percent-encode",
	"redis+cluster://:secret@/run/a.sock":                                  "no Unix socket",
	"valkey://secret@a?skip_verify=true":                                   "use valkeys",
	"redis://me:secret":                                                    "bad port",
	"redis+cluster://:secret@a/1":                                          "no database but 0",
	"redis+cluster://:secret@a?addr=b":                                     "addr",
	"redis+sentinel://:secret@a?password=secret":                           "master_name is missing",
	"redis+sentinel://a?password=secret&nope=1":                            "unexpected option: nope",
	"redis+sentinel://a?password=a&secret":                                 "percent-encode",
	"redis+sentinel://a?master_name=m&password=secret%":                    "percent-encode",
}

func TestBadURLsAreNamedWithoutTheirPassword(t *testing.T) {
	for url, want := range badURLs {
		_, err := open(url)
		require.ErrorContains(t, err, want, url)
		assert.NotContains(t, err.Error(), "secret")
	}
}

func TestTTLsRoundUp(t *testing.T) {
	for ttl, want := range map[time.Duration]time.Duration{0: 0, 1: time.Millisecond, time.Second: time.Second, math.MaxInt64: math.MaxInt64} {
		assert.Equal(t, want, roundUp(ttl))
	}
}

// FuzzURL puts a password amid anything, and looks for it in the error.
func FuzzURL(f *testing.F) {
	for _, seed := range [][3]string{{"", "", "a"}, {"me", "/", "a/1?x=1"}, {"a,b", "?x=", "[::1]:1"}, {"%", "#@", "a?addr=b"}} {
		f.Add(seed[0], seed[1], seed[2])
	}
	f.Fuzz(func(t *testing.T, user, password, rest string) {
		const marker = "SeCrEt"
		if all := user + password + rest; strings.Contains(all, marker) || strings.Contains(all, "tls_") {
			return // The TLS parameters name files to read.
		}
		for _, scheme := range []string{"redis", "rediss+cluster", "redis+sentinel"} {
			if _, err := dsn.Parse(scheme+"://"+user+":"+marker+password+marker+"@"+rest, parse); err != nil {
				require.NotContains(t, err.Error(), marker)
			}
		}
	})
}
