package memcached

import (
	"crypto/sha256"
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached/internal/dsn"
	"github.com/cached/cached/internal/testkit"
)

// Nothing here connects. The tests against servers are in the integration module.

func TestKeysGoWhereNodePutsThem(t *testing.T) {
	captures := testkit.ReadCaptures[struct {
		Hosts []string
		Keys  []struct{ Key, Server string }
	}](t, "ring.json")
	require.NotEmpty(t, captures.Keys)
	r := newRing(captures.Hosts)
	for _, c := range captures.Keys {
		assert.Equal(t, c.Server, captures.Hosts[r.pick(c.Key)], c.Key)
	}
}

func TestRingRoundsAsNodeDoes(t *testing.T) {
	hosts := []string{"h:1"}
	for n := 2; n <= 30; n++ {
		hosts = append(hosts, fmt.Sprint("h:", n))
		digests := 40
		if n == 7 || n == 14 || n == 28 {
			digests = 39
		}
		assert.Len(t, newRing(hosts), n*digests*4, "%d servers", n)
	}
}

func TestKeysAndFlagsAreNodes(t *testing.T) {
	b := &Backend{md5Keys: true}
	for _, c := range testkit.ReadCaptures[[]testkit.Capture](t, "entries.json") {
		assert.Equal(t, c.MemcachedKey, b.wireKey(c.Cache+":"+c.Key), c.Name)
		assert.Equal(t, c.Flags, newItem("", []byte(c.Payload), 0).Flags, c.Name)
	}
}

func TestOnlyOneLineOfJSONIsFlaggedAsSuch(t *testing.T) {
	for _, value := range []string{"", "{", "{\n}", "TOKEN", "\xc1\x01", `{"d":}`} {
		assert.Zero(t, newItem("", []byte(value), 0).Flags, value)
	}
}

func TestIllegalKeysAreHashed(t *testing.T) {
	hash := func(key string) string { return fmt.Sprintf("%x", sha256.Sum256([]byte(key))) }
	for _, key := range []string{"", "a b", "a\x7f", strings.Repeat("é", 200), hash("")} {
		assert.Equal(t, hash(key), (&Backend{}).wireKey(key))
		assert.Equal(t, hash(key), (&Backend{md5Keys: true}).wireKey(key))
	}
	long := strings.Repeat("😀", 126)
	assert.Equal(t, hash(long), (&Backend{}).wireKey(long))
	assert.Len(t, (&Backend{md5Keys: true}).wireKey(long), 32, "252 UTF-16 units")
}

func TestExpirationRoundsUp(t *testing.T) {
	now := time.Unix(1_800_000_000, 0)
	for ttl, want := range map[time.Duration]int32{
		0:                               0,
		-time.Hour:                      maxRelative + 1,
		time.Nanosecond:                 3,
		time.Second:                     3,
		time.Second + 1:                 4,
		(maxRelative - 2) * time.Second: maxRelative,
		maxRelative * time.Second:       1_800_000_000 + maxRelative + 3,
		math.MaxInt64:                   0,
	} {
		assert.Equal(t, want, expiration(ttl, now), ttl)
	}
}

func TestURLsNameServers(t *testing.T) {
	for url, want := range map[string][]address{
		"memcached://":                      {{"tcp", "127.0.0.1:11211"}},
		"memcached://a:1,b/?pool_size=15":   {{"tcp", "a:1"}, {"tcp", "b:11211"}},
		"memcached://[::1],[::2]:5":         {{"tcp", "[::1]:11211"}, {"tcp", "[::2]:5"}},
		"memcached:///run/a%20b.sock,/b,c":  {{"unix", "/run/a b.sock"}, {"unix", "/b"}, {"tcp", "c:11211"}},
		"MEMCACHED://a?tls=1&long_keys=md5": {{"tcp", "a:11211"}},
	} {
		s, err := dsn.Parse(url, parse)
		require.NoError(t, err)
		assert.Equal(t, want, s.addresses)
	}
}

var badURLs = map[string]string{
	"memcached://me:secret@a?ssl=true":        "write memcached://USER:PASSWORD@a?tls=true",
	"memcached://a:0":                         "bad port",
	"memcached://a:secret":                    "bad port",
	"memcached://a b":                         "bad host",
	"memcached://a/b":                         "bad host",
	"memcached://a,,b":                        "empty one",
	"memcached://a,a:11211":                   "listed twice",
	"memcached://secret@a":                    "user:password@host",
	"memcached://:secret@a":                   "user:password@host",
	"memcached://me:secret%0D%0Aget@a":        "no space or control",
	"memcached://me:a%20secret@a":             "no space or control",
	"memcached://me:secret%zz@a":              "bad escape",
	"memcached:///secret@a":                   "percent-encode",
	"memcached://me:1/secret@a":               "percent-encode",
	"memcached://a?pool_size=-1":              `pool_size is "-1"`,
	"memcached://a?long_keys=crc":             "sha256 or md5",
	"memcached://a?poolsize=1":                `unknown parameter "poolsize"`,
	"memcached://a?tls=maybe":                 "true or false",
	"memcached://a?tls_ca=ca.pem":             "use tls=true",
	"memcached://a?tls=1&tls_ca=absent":       "tls_ca",
	"memcached://a?tls=1&tls_ca=url.go":       "no PEM certificate",
	"memcached://a?tls=1&tls_key=k":           "go together",
	"memcached://?tls=1&tls_key=k&tls_cert=c": "tls_cert and tls_key",
}

func TestBadURLsAreNamed(t *testing.T) {
	for url, want := range badURLs {
		_, err := open(url)
		require.ErrorContains(t, err, want, url)
		assert.NotContains(t, err.Error(), "secret")
	}
}

func FuzzURL(f *testing.F) {
	for url := range badURLs {
		f.Add(strings.TrimPrefix(url, "memcached://"))
	}
	f.Fuzz(func(t *testing.T, rest string) {
		if strings.Contains(rest, "tls_") {
			return // These name files to read.
		}
		if s, err := dsn.Parse("memcached://"+rest, parse); err == nil {
			require.NotEmpty(t, s.addresses)
			require.Positive(t, s.poolSize)
		}
	})
}
