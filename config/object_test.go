package config

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/cached/cached"
)

func TestTopLevelExtensionsHoldAnchors(t *testing.T) {
	opts := optionsOf(t, `
x-server: &server { type: memcached, hosts: cache.test }
x-short-lived: &short { expire: 5 }
x-shortLived: [anything, "${NO_SUCH}"]
X-Notes:
caches:
  kittens: { <<: *short, backend: *server }
`, "kittens")
	assert.Equal(t, cached.Options{URL: "memcached://cache.test", Expire: 5 * time.Second}, opts)
	refuses(t, map[string]string{
		"caches: {a: {x-b: 1}}": "caches.a.x-b: unknown key: one that starts with x- belongs at the top level",
		"xpire: 1":              `did you mean "expire"?`,
	})
}

func TestOptionOverridesAMergedOneInEitherPlace(t *testing.T) {
	const anchors = `
x-beside: &beside { freshFor: 1 }
x-under: &under { defaults: { fresh_for: 2 } }
x-nested: &nested { <<: *under, freshFor: 3 }
x-broken: &broken { freshFor: "${NO_SUCH}" }
`
	for section, want := range map[string]time.Duration{
		`{<<: *beside, defaults: {freshFor: 1m}}`:      60,
		`{defaults: {freshFor: 1m}, <<: *beside}`:      60,
		`{<<: *under, freshFor: 1m}`:                   60,
		`{<<: *broken, defaults: {freshFor: 1m}}`:      60,
		`{defaults: {<<: *beside}, freshFor: 1m}`:      60,
		`{<<: [*beside, *under]}`:                      1,
		`{<<: [*under, *beside]}`:                      2,
		`{<<: *nested}`:                                3,
		`{<<: {freshFor: 9}, defaults: {<<: *beside}}`: 1,
	} {
		assert.Equal(t, want*time.Second, optionsOf(t, anchors+"caches: {a: "+section+"}", "a").FreshFor, section)
		assert.Equal(t, want*time.Second, optionsOf(t, anchors+"<<: "+section, "a").FreshFor, section)
	}
	refuses(t, map[string]string{
		"<<: {freshFor: 1, defaults: {freshFor: 2}}":        "repeated key",
		"<<: {expire: 1}\nexpire: 2\ndefaults: {expire: 3}": "line 3: defaults.expire: repeated key: it is also on line 2",
		"<<: {defaults: {backend: memory}}\nbackend: noop":  "defaults.backend: unknown key",
	})
}

func TestEmptyDefaultMeansNotSet(t *testing.T) {
	const text = `
backend: memory
expire: 1
tags: top
near: { for: 1 }
caches:
  kittens:
    <<: { jitter: 0.5 }
    backend: ${URL:-}
    expire: ${NUMBER:-}
    jitter: "${NUMBER:-}"
    tags: ${NUMBER:-}${NO_SUCH:-}
    near: ${NO_SUCH:-}
    defaults: { lease: ${NUMBER:-}, codec: ${NO_SUCH:-} }
`
	t.Setenv("URL", "")
	t.Setenv("NUMBER", "")
	near := cached.Near{For: time.Second}
	assert.Equal(t, cached.Options{
		URL: "memory://", Expire: time.Second, Jitter: 0.5, Tags: []string{"top"}, Near: near,
	}, optionsOf(t, text, "kittens"))
	assert.Equal(t, cached.Options{Tags: []string{"a"}},
		optionsOf(t, `{"tags": ["a", "${URL:-}"], "expire": ${NUMBER:-}}`, "kittens"))
	refuses(t, map[string]string{
		"expier: ${NUMBER:-}":       `did you mean "expire"?`,
		"expire: ${NUMBER}":         `bad value ""`,
		"expire: ${NUMBER:-}s":      `bad value "s"`,
		"backend: {type: ${URL:-}}": `the key "type" is missing`,
	})

	t.Setenv("URL", "noop")
	t.Setenv("NUMBER", "0")
	assert.Equal(t, cached.Options{URL: "noop://", Tags: []string{"0"}, Near: near}, optionsOf(t, text, "kittens"))
}
