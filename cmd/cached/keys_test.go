package main

import (
	"runtime"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestOddKeysAreQuoted(t *testing.T) {
	for key, want := range map[string]string{
		"user:42": `user:42`, "é b": `é b`, "": `""`, "a ": `"a "`, `"a"`: `"\"a\""`,
		"a\nb": `"a\nb"`, "\x1b[2J": `"\x1b[2J"`, "\xff": `"\xff"`, "\u202e": `"\u202e"`,
	} {
		assert.Equal(t, want, plainOrQuoted(key))
	}
}

func TestKeysOnMemcachedSaysWhyNot(t *testing.T) {
	addr, dials := rudeServer(t)
	got := execute(t, "-backend", "memcached://"+addr, "keys", "n")
	assert.Equal(t, exitBadInput, got.code)
	assert.Contains(t, got.stderr, "memcached cannot list")
	assert.Zero(t, dials.Load())
}

func TestVersionNeedsNoServer(t *testing.T) {
	assert.Equal(t, result{exitOK, "cached " + thisBuild().Version + " " + runtime.Version() + "\n", ""},
		execute(t, "-version"))
	assert.Contains(t, execute(t, "-json", "-version").stdout, `{"version":"`)
}

func TestPrefixFlagOverridesTheFile(t *testing.T) {
	file := configFile(t, `prefix: "a:"`)
	assert.Contains(t, execute(t, "check", file).stdout, `"a:"`)
	assert.Contains(t, execute(t, "-json", "-prefix", "b:", "check", file).stdout, `"prefix":"b:"`)
	assert.NotContains(t, execute(t, "-json", "-prefix", "", "check", file).stdout, `"prefix"`)
}
