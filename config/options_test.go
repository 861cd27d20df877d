package config

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
)

func TestModeIsReadAsPeopleTypeIt(t *testing.T) {
	for want, words := range map[cached.Mode][]string{
		cached.ModeOff:    {"off", "Off", "OFF", "false", "False", "no", "0"},
		cached.ModeOn:     {"on", "On", "true", "TRUE", "yes", "1"},
		cached.ModeShadow: {"shadow", "Shadow"},
	} {
		other := map[bool]string{true: "shadow", false: "off"}[want == cached.ModeOff]
		for _, word := range words {
			t.Setenv("MODE", word+"\n")
			for _, value := range []string{word, `"` + word + `"`, "${MODE}", "${NO_SUCH:-" + word + "}"} {
				text := "mode: " + other + "\ncaches:\n  a:\n    mode: " + value
				assert.Equal(t, want, optionsOf(t, text, "a").Mode, text)
			}
		}
	}
	assert.Equal(t, cached.ModeOff, optionsOf(t, `{"mode": false}`, "a").Mode)
	assert.Equal(t, cached.ModeOn, optionsOf(t, `{"mode": "off", "caches": {"a": {"mode": true}}}`, "a").Mode)
	assert.Equal(t, cached.ModeOff, optionsOf(t, "mode: off\ncaches: {a: {mode: ${NO_SUCH:-}}}", "a").Mode)
}

func TestCacheKeepsOrUndoesTheTopLevelsGroupLagAndAudit(t *testing.T) {
	c, err := Load("testdata/cached.yaml")
	require.NoError(t, err)
	puppies := cached.Options{URL: "noop://", FreshFor: 30 * time.Second, Expire: 24 * time.Hour}
	toys := puppies
	puppies.Group, puppies.ReplicaLag = "pets", 2*time.Second
	puppies.Audit, puppies.Mode = 0.01, cached.ModeOff
	toys.Audit, toys.Mode = 1, cached.ModeShadow
	for name, want := range map[string]cached.Options{"puppies": puppies, "toys": toys} {
		got, err := c.Options(name)
		require.NoError(t, err)
		assert.Equal(t, want, got, name)
	}
	assert.Zero(t, optionsOf(t, "audit: 0.5\ncaches: {a: {audit: 0}}", "a"))
}

func TestBadGroupLagAuditOrModeNamesItsKey(t *testing.T) {
	refuses(t, map[string]string{
		"mode: of":                   `mode: bad value "of": want on, shadow or off`,
		"mode: ''":                   `mode: bad value "": want on, shadow or off`,
		"mode:":                      `mode: it has no value`,
		"caches: {a: {mode: [off]}}": `caches.a.mode: want a single value`,
		"audit: 5":                   `audit: bad value "5": want a share from 0 to 1`,
		"audit: 1%":                  `audit: bad value "1%": want a share from 0 to 1`,
		"audit: true":                `audit: bad value "true": want a share from 0 to 1`,
		"replica_lag: -1s":           `replica_lag: bad value "-1s": want zero or more`,
		"replicaLag: soon":           `replicaLag: bad value "soon": want a duration`,
		"group: a:b":                 `group: bad value "a:…": a group's name must not have a colon`,
		"group: [a, b]":              `group: want a single value`,
		"group: None":                `group: bad value "None": want a group's name, or "" for no group`,
		"group: false":               `group: bad value "false": want a group's name, or "" for no group`,
		`{"group": null}`:            `group: want a group's name, or "" for no group`,
	})
}

func TestPrefixIsTextThatACacheMayOverride(t *testing.T) {
	t.Setenv("STAGE", "test")
	for text, want := range map[string]string{
		`prefix: "staging:"`:                    "staging:",
		`prefix: " a/\n"`:                       "a/",
		`prefix: 007`:                           "007",
		`prefix: "${STAGE}:"`:                   "test:",
		"prefix: a/\ncaches: {a: {prefix: b/}}": "b/",
		"prefix: a/\ncaches: {a: {prefix: ''}}": "",
	} {
		assert.Equal(t, want, optionsOf(t, text, "a").Prefix, text)
	}
	refuses(t, map[string]string{
		"prefix: none":     `prefix: bad value "none": want a prefix such as "staging:", or "" for no prefix`,
		`{"prefix": null}`: `prefix: want a prefix such as`,
		"prefix: [a]":      `prefix: want a single value`,
	})
}
