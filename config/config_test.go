package config

import (
	"encoding/binary"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/cached/cached"
	"github.com/cached/cached/codec/cbor"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func loadText(t *testing.T, name, text string) (*Config, error) {
	path := filepath.Join(t.TempDir(), name)
	require.NoError(t, os.WriteFile(path, []byte(text), 0o600))
	return Load(path)
}

func optionsOf(t *testing.T, text, cache string) cached.Options {
	t.Helper()
	c, err := loadText(t, "cached.conf", text)
	require.NoError(t, err)
	opts, err := c.Options(cache)
	require.NoError(t, err)
	return opts
}

const sample = `backend: ${CACHE_URL:-memory://}
defaults: { freshFor: 30s, expire: 1h, timeout: 100ms }
caches:
  kittens:
    backend: { type: memcached, hosts: ["cache.test:11211"], poolSize: 15 }
    defaults: { freshFor: 10, timeout: 50 }
`

const sampleJSON = `// Caches.
{
	"caches": {"kittens": {
		"defaults": {"fresh_for": "10", "Timeout": 5e1,}, /* a
		comment */
		"backend": {"hosts": "cache.test:11211", "POOL_SIZE": ${POOL:-15}, "type": "Memcached"}
	}},
	"backend": "${CACHE_URL:-memory:\/\/}",
	"defaults": {"FreshFor": 30.0, "expire": "60 minutes", "timeout": "0.1s"}
}`

func inUTF16(text string, order binary.AppendByteOrder) (encoded string) {
	for _, unit := range utf16.Encode([]rune(text)) {
		encoded += string(order.AppendUint16(nil, unit))
	}
	return encoded
}

func TestFilesAsPeopleSaveThemGiveTheSameResult(t *testing.T) {
	t.Setenv("CACHE_URL", "")
	t.Setenv("POOL", "")
	for _, text := range []string{sample, sampleJSON, "---\n# ${UNSET} é\n" + sample + "...\n"} {
		for _, saved := range []string{
			text, "\uFEFF" + text, strings.ReplaceAll(text, "\n", "\r\n"), strings.ReplaceAll(text, "\n", "\r"),
			inUTF16("\uFEFF"+text, binary.LittleEndian),
			inUTF16("\uFEFF"+text, binary.BigEndian), inUTF16(text, binary.LittleEndian),
		} {
			assert.Equal(t, cached.Options{
				URL: "memcached://cache.test:11211?pool_size=15", FreshFor: 10 * time.Second,
				Expire: time.Hour, Timeout: 50 * time.Millisecond,
			}, optionsOf(t, saved, "kittens"))
			assert.Equal(t, cached.Options{
				URL: "memory://", FreshFor: 30 * time.Second, Expire: time.Hour, Timeout: 100 * time.Millisecond,
			}, optionsOf(t, saved, "unlisted"))
		}
	}
}

func TestEveryPlainOptionHasAKey(t *testing.T) {
	opts := optionsOf(t, `
backend: Noop
lease: 5
hold: { max: -1, fetches: 2 }
defaults:
  freshFor: 1.5
  expire: 1d12h
  timeout: 1.5
  staleIfError: 1w
  notFoundFor: "2"
  jitter: .1
  loadTimeout: -1
  retryAfter: -1s
  maxRefreshes: 1_000
  maxLoads: 8
  softTimeout: 0.25
  standbyFor: 30
  version: 1.10
  tags: top
  copy: yes
  codec: CBOR
  compressAbove: 1e3
  group: pets
  prefix: "app:"
  replica_lag: 2
  audit: 0.01
  mode: shadow
  near: { max_entries: 10, for: 3 }
caches:
  base: &base { tags: [a, 7], hold: { own-result: true, ownError: on } }
  kittens: { <<: *base, tags: [b] }
`, "kittens")
	assert.Equal(t, cached.Options{
		URL: "noop://", FreshFor: 1500 * time.Millisecond, Expire: 36 * time.Hour, Timeout: 1500 * time.Microsecond,
		StaleIfError: 168 * time.Hour, NotFoundFor: 2 * time.Second,
		Jitter: 0.1, LoadTimeout: -time.Second, RetryAfter: -time.Second,
		MaxRefreshes: 1000, Tags: []string{"b"},
		Hold: cached.Hold{Max: -1, Fetches: 2, OwnResult: true, OwnError: true}, Copy: true,
		Codec: cbor.Codec, CompressAbove: 1000, Lease: 5 * time.Second,
		Near:     cached.Near{MaxEntries: 10, For: 3 * time.Second},
		MaxLoads: 8, SoftTimeout: 250 * time.Millisecond, StandbyFor: 30 * time.Second, Version: "1.10",
		Prefix: "app:", Group: "pets", ReplicaLag: 2 * time.Second, Audit: 0.01, Mode: cached.ModeShadow,
	}, opts)
	for field, value := range reflect.ValueOf(opts).Fields() {
		assert.Equal(t, strings.Contains("Backend Logger Observer", field.Name), value.IsZero(), field.Name)
	}
}

func TestBackendsBecomeURLs(t *testing.T) {
	t.Setenv("SECRET", "p@ss/ w#rd&x=%")
	t.Setenv("HOSTS", "a:1, b")
	for backend, want := range map[string]string{
		`Redis`:                       "redis://",
		`" memory://?max_entries=5 "`: "memory://?max_entries=5",
		`redis://:${SECRET}@host`:     "redis://:p%40ss%2F%20w%23rd%26x%3D%25@host",
		`${BASE:-redis+sentinel://a?master_name=m}&password=${SECRET}`: "redis+sentinel://a?master_name=m&password=p%40ss%2F%20w%23rd%26x%3D%25",
		`rediss+cluster://a?tls_verify_node_host=true`:                 "rediss+cluster://a?tls_verify_node_host=true",
		`{type: noop}`:                        "noop://",
		`{type: memory, maxEntries: 0}`:       "memory://",
		`{type: memory, cleanupInterval: 90}`: "memory://?cleanup_interval=1m30s",
		`{type: memcached, hosts: ${HOSTS}, tls: true, longKeys: MD5, timeout: 20}`:                "memcached://a:1,b?long_keys=md5&timeout=20ms&tls=true",
		`{type: memcached, hosts: ["/run/a?b,c"]}`:                                                 "memcached:///run/a%3Fb%2Cc",
		`{type: redis, hosts: h, db: 2, tls: true, password: ${SECRET}}`:                           "rediss://:p%40ss%2F%20w%23rd&x=%25@h/2",
		`{type: redis+sentinel, hosts: [a, b], masterName: m, password: 007, sentinelPassword: s}`: "redis+sentinel://:s@a,b?master_name=m&password=007",
		`redis+sentinel://a?master_name=m&password=${SECRET}`:                                      "redis+sentinel://a?master_name=m&password=p%40ss%2F%20w%23rd%26x%3D%25",
	} {
		assert.Equal(t, want, optionsOf(t, "backend: "+backend, "any").URL)
	}
}

func TestVariableStaysOneValue(t *testing.T) {
	const nasty = "a\", b]\nbackend: noop # ${OTHER} *x {"
	t.Setenv("TAG", nasty)
	for _, text := range []string{
		`tags: [${TAG}, "$${TAG}", $TAG, ${NO_SUCH:-a, b: #c}]`,
		`{"tags": ["${TAG}", "$${TAG}", "$TAG", "${NO_SUCH:-a, b: #c}"]}`,
	} {
		assert.Equal(t, cached.Options{Tags: []string{nasty, "${TAG}", "$TAG", "a, b: #c"}}, optionsOf(t, text, "any"))
	}
}

func TestMistakesGiveTheFileLineAndKey(t *testing.T) {
	t.Setenv("EMPTY", "")
	t.Setenv("INJECT", "host?pool_size=1")
	for text, want := range map[string]string{
		"\ndefaults:\n  freshFro: 1":               `3: defaults.freshFro: unknown key "freshFro": did you mean "freshFor"?`,
		"colour: red":                              `1: colour: unknown key "colour": want one of audit, backend, caches,`,
		"expire: 1\nExpire: 2":                     `2: Expire: repeated key: it is also on line 1`,
		"expire: 1\ndefaults: {expire: 2}":         `2: defaults.expire: repeated key`,
		"{\"caches\": {\"a\": {},\n\"a\": {}}}":    `2: caches.a: repeated key`,
		"caches:\n  a:\n    caches: {}":            `3: caches.a.caches: unknown key`,
		"caches: {\"a:b\": {}}":                    `1: caches.a:…: a cache's name`,
		"caches: [a]":                              `1: caches: want an object`,
		"backend: ${NO_SUCH}":                      `1: backend: variable NO_SUCH is not set`,
		"backend: ${EMPTY}":                        `1: backend: unknown backend ""`,
		"backend: ${A:=b}":                         `1: backend: bad variable`,
		"backend:":                                 `1: backend: it has no value`,
		"backend: memcache":                        `1: backend: unknown backend "memcache": did you mean "memcached"?`,
		"backend: {hosts: a}":                      `1: backend: the key "type" is missing`,
		"backend: {typ: redis}":                    `1: backend.typ: unknown key "typ": did you mean "type"?`,
		"backend: {type: memory, hsots: a}":        `1: backend.hsots: unknown key "hsots": did you mean "hosts"?`,
		"backend: {type: redis, hosts: []}":        `1: backend.hosts: the list is empty`,
		"backend: {type: redis, hosts: ${EMPTY}}":  `1: backend.hosts: variable EMPTY is empty`,
		"backend: {type: redis, hosts: 'a,'}":      `1: backend.hosts: a host is empty`,
		"backend: {type: redis, hosts: ${INJECT}}": `1: backend.hosts: bad host`,
		"backend: memory://?size=1":                `1: backend: memory: unknown parameter "size"`,
		"expire: -1":                               `1: expire: bad value "-1": want zero or more`,
		"expire: 1,5":                              `1: expire: bad value "1,5": want a duration`,
		"expire: 1M":                               `1: expire: bad value`,
		"expire: 1y":                               `1: expire: bad value`,
		"expire: 1e30":                             `1: expire: bad value`,
		"expire: .inf":                             `1: expire: bad value`,
		"expire: [1]":                              `1: expire: want a single value`,
		"jitter: 10":                               `1: jitter: bad value "10": want a share`,
		"copy: maybe":                              `1: copy: bad value`,
		"near: {maxEntries: 1.5}":                  `1: near.maxEntries: bad value "1.5": want a whole number`,
		"copy: true\n---\ncopy: false":             `2: a second document`,
		"defaults:\n\texpire: 1":                   `line 2 has a tab`,
		"copy: true\ntags: caf\xe9":                `2: the text is not UTF-8`,
		"copy:\u00a0true\nexpire: 1":               `line 1 has a no-break space`,
		"```yaml\ncopy: true\n```":                 `1: this is a Markdown fence`,
		"# nothing":                                ` the file is empty`,

		"backend: redis://:hunter2@host:port":                 `1: backend: redis: bad port`,
		"backend: user:hunter2@host":                          `1: backend: unknown backend`,
		"backend: {type: redis, hosts: 'hunter2@host'}":       `1: backend.hosts: a host takes no user`,
		"backend: {type: redis, password:hunter2}":            `1: backend: an unknown key has no value`,
		"backend: {type: redis, password: ab,hunter2}":        `1: backend: an unknown key has no value`,
		"backend: {type: redis, password: !!hunter2 }":        `1: backend.password: quote a value`,
		"backend: {type: redis, hosts: 'h,password=hunter2'}": `1: backend.hosts: bad host`,
		"backend: redis://h:6379,password=hunter2":            `1: backend: redis: that is a connection string`,
		"backend: redis://h/0&password=hunter2":               `1: backend: redis: the URL is malformed`,
		"backend: redis://h?read_timeout=1s?password=hunter2": `1: backend: redis: the URL is malformed`,
		"backend: redis://h?pool_size=3000000000":             `1: backend: redis: parameter pool_size`,
		"backend: redis://h?db=1&db=2":                        `1: backend: redis: parameter db is given 2 times`,
		"backend: redis://h?protocol=7":                       `1: backend: redis: parameter protocol`,
		"backend: redis://${EMPTY}:6379":                      `1: backend: variable EMPTY is empty`,
		"<<: {copy: true}\n<<: {copy: false}":                 `2: <<: repeated key`,
		"backend:\n  type: redis\n  password: *hunter2":       `3: an alias names no anchor`,
		"backend:\n  type: redis\n  password: !hunter2 more":  `3: backend.password: quote a value`,
	} {
		_, err := loadText(t, "cached.yaml", text)
		require.ErrorContains(t, err, "cached.yaml:", text)
		require.ErrorContains(t, err, want, text)
		assert.NotContains(t, err.Error(), "hunter2")
	}
	_, err := loadText(t, "cached.json", "{\n\"copy\": true\n\"expire\": 1}")
	require.ErrorContains(t, err, "cached.json:3: bad JSON")
	_, err = Load(filepath.Join(t.TempDir(), "absent"))
	require.ErrorIs(t, err, os.ErrNotExist)
	_, err = new(Config).Options("a:b")
	require.ErrorContains(t, err, "colon")
}

func TestHugeAndExplodingFilesAreRefused(t *testing.T) {
	bomb := "a0: &a0 [x, x]\n"
	for i := 1; i < 100; i++ {
		bomb += fmt.Sprintf("a%d: &a%[1]d [*a%d, *a%[2]d]\n", i, i-1)
	}
	for text, want := range map[string]string{
		"#" + strings.Repeat(" ", maxFile): "1 MiB",
		bomb:                               "aliases",
		strings.Repeat("{<<: ", 20) + "{}" + strings.Repeat("}", 20): "nested",
		"tags: " + strings.Repeat("${A:-a}", 40):                     "variables",
		"defaults: &a {<<: *a}":                                      "aliases",
		strings.Repeat("[", 100_000):                                 "depth",
	} {
		_, err := loadText(t, "cached.yaml", text)
		require.ErrorContains(t, err, want)
	}
}

// FuzzLoad checks that a file is refused by its name, or gives options that a cache takes.
func FuzzLoad(f *testing.F) {
	for _, seed := range []string{
		sample, sampleJSON, "a: &a {<<: [*a]}", "? [a]\n: b", "near: {for: 1d 2h}\ntags: [${A:-b}]", "\xff\xfea\x00",
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if words := fold(decode([]byte(text))); strings.Contains(words, "redis") || strings.Contains(words, "valkey") {
			t.Skip("were go-redis to gain a parameter that dials, it would dial a made-up host")
		}
		c, err := loadText(t, "fuzz.yaml", text)
		if err != nil {
			require.ErrorContains(t, err, "fuzz.yaml")
			return
		}
		opts, err := c.Options("kittens")
		require.NoError(t, err)
		opts.URL = "memory://"
		cache, err := cached.New[string]("kittens", opts)
		require.NoError(t, err)
		require.NoError(t, cache.Close())
	})
}

// refuses checks that each text is an error that holds its message.
func refuses(t *testing.T, mistakes map[string]string) {
	t.Helper()
	for text, want := range mistakes {
		_, err := Parse([]byte(text))
		assert.ErrorContains(t, err, want, text)
	}
}

func TestParseReadsWhatLoadReads(t *testing.T) {
	for _, text := range []string{sample, sampleJSON, inUTF16("\uFEFF"+sample, binary.LittleEndian)} {
		c, err := Parse([]byte(text))
		require.NoError(t, err)
		opts, err := c.Options("kittens")
		require.NoError(t, err)
		assert.Equal(t, optionsOf(t, text, "kittens"), opts)
	}
	refuses(t, map[string]string{
		"copy: true\nexpire: soon":         `config: line 2: expire: bad value "soon"`,
		"":                                 "config: the file is empty",
		"#" + strings.Repeat(" ", maxFile): "1 MiB",
	})
}

func TestNamesAreTheListedCaches(t *testing.T) {
	for text, want := range map[string][]string{
		"backend: memory":                          nil,
		"caches: {b: {}, c: , a: {name: a}}":       {"a", "b", "c"},
		`{"name": "b", "backend": "memory"}`:       {"b"},
		"name: b\ncaches: {a: {}, b: {copy: yes}}": {"a", "b"},
		"caches: {a: &a {name: a}, b: {<<: *a}}":   {"a", "b"},
	} {
		c, err := Parse([]byte(text))
		require.NoError(t, err, text)
		assert.Equal(t, want, c.Names(), text)
	}
	assert.Empty(t, new(Config).Names())
	refuses(t, map[string]string{
		"name: a:b":              "a cache's name must not",
		"name: ''":               "a cache's name must not",
		"caches: {a: {name: b}}": `caches.a.name: bad value "b": want "a"`,
		"defaults: {name: a}":    "defaults.name: unknown key",
	})
}

func TestOptionsOfNodeAreAFile(t *testing.T) {
	const text = `{"name": "kittens", "backend": {"type": "memcached", "host": "cache.test", "port": 11212},` +
		` "defaults": {"freshFor": 10}}`
	assert.Equal(t, cached.Options{URL: "memcached://cache.test:11212", FreshFor: 10 * time.Second},
		optionsOf(t, text, "kittens"))
}

func TestNearlyListedNameIsLoggedOnce(t *testing.T) {
	var logs strings.Builder
	defer slog.SetDefault(slog.Default())
	slog.SetDefault(slog.New(slog.NewTextHandler(&logs, nil)))
	const text = "expire: 1\ncaches: {products: {expire: 2}, users: {}, userProfiles: {}, shard1: {}, a: {}}"
	c, err := Parse([]byte(text))
	require.NoError(t, err)
	for asked, listed := range map[string]string{
		"prodcts": "products", "product": "products", "Products": "products",
		"porducs": "products", "usres": "users", "user_profiles": "userProfiles",
		"orders": "", "posts": "", "shard2": "", "shard10": "", "b": "", strings.Repeat("products", 1000): "",
	} {
		logs.Reset()
		for range 2 {
			opts, err := c.Options(asked)
			require.NoError(t, err)
			assert.Equal(t, time.Second, opts.Expire)
		}
		if listed == "" {
			assert.Empty(t, logs.String())
			continue
		}
		assert.Equal(t, 1, strings.Count(logs.String(), "level=WARN"), asked)
		assert.Contains(t, logs.String(), "cache="+asked+" listed="+listed)
	}
	logs.Reset()
	_, err = c.Options("products")
	require.NoError(t, err)
	assert.Empty(t, logs.String())
}
