package main

import (
	"encoding/json"
	"errors"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"unicode"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	_ "github.com/cached/cached/internal/testkit/seeded"
)

type result struct {
	code           int
	stdout, stderr string
}

func execute(t *testing.T, args ...string) result {
	var stdout, stderr strings.Builder
	code := run(t.Context(), args, strings.NewReader(""), &stdout, &stderr)
	return result{code, stdout.String(), stderr.String()}
}

func configFile(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "cached.yaml")
	require.NoError(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

// rudeServer counts each connection, and hangs up on it.
func rudeServer(t *testing.T) (addr string, dials *atomic.Int64) {
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { listener.Close() })
	dials = new(atomic.Int64)
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			dials.Add(1)
			conn.Close()
		}
	}()
	return listener.Addr().String(), dials
}

var serverVerbs = []string{
	"inspect n k", "get n k", "unset n k", "stale n k", "stale -tags n t", "invalidate n t", "clear -yes n", "ping",
}

func TestHelpNamesEveryVerb(t *testing.T) {
	for _, args := range []string{"-h", "--help", "help", "unset -h", "clear n -h"} {
		assert.Equal(t, result{exitOK, usage, ""}, execute(t, strings.Fields(args)...), args)
	}
	for name := range verbs {
		assert.Contains(t, usage, "\n  "+name+" ")
	}
}

func TestBadArgumentsNameTheCauseAndDialNothing(t *testing.T) {
	addr, dials := rudeServer(t)
	for args, want := range map[string]string{
		"":                                               "want one of the verbs",
		"-backend URL purge n k":                         "want one of the verbs",
		"-backend URL -force unset n k":                  "not defined: -force",
		"-backend":                                       "needs an argument",
		"-backend URL get n":                             "get takes NAME KEY",
		"-backend URL inspect n a b":                     "inspect takes NAME KEY",
		"-backend URL unset n":                           "unset takes NAME KEY...",
		"-backend URL unset n --":                        "unset takes NAME KEY...",
		"-backend URL -yes clear":                        "clear takes NAME",
		"-backend URL -yes clear n k":                    "clear takes NAME",
		"-backend URL unset n:k k":                       "has no colon",
		"-backend URL stale n t -tags":                   "put -tags before NAME",
		"-backend URL unset n a -- b":                    "put -- straight after NAME",
		"-backend redis://:a/b@" + addr + " ping":        "percent-encode",
		"-backend URL unset n k -h":                      "put -h before NAME",
		"-backend URL unset -tags n t":                   "use invalidate",
		"-backend URL -timeout 0s ping":                  "above 0",
		"-backend URL -replica-lag -1s unset n k":        "-replica-lag must be 0 or more",
		"-backend URL -group a:b invalidate n t":         "-group takes a name with no colon",
		"-backend URL invalidate n t -group g":           "put -group before NAME",
		"-backend URL -timeout 5 ping":                   "invalid value",
		"-backend URL -config c.yml ping":                "choose one",
		"-backend URL check":                             "check needs -config",
		"-backend URL?nonsense=1 ping":                   "nonsense",
		"-backend ftp://" + addr + " ping":               "unknown scheme",
		"-backend " + addr + " ping":                     "does not start with a scheme",
		"-config URL ping":                               "not a URL",
		"-config missing.yml ping":                       "missing.yml",
		"-backend memcached://" + addr + " -yes clear n": "Options.Tags",
	} {
		r := execute(t, strings.Fields(strings.ReplaceAll(args, "URL", "redis://"+addr))...)
		assert.Equal(t, exitBadInput, r.code, args)
		assert.Contains(t, r.stderr, want, args)
		assert.Empty(t, r.stdout, args)
	}
	assert.Zero(t, dials.Load())
}

func TestKeysAreNeverTakenForFlags(t *testing.T) {
	for args, want := range map[string][]string{
		"unset n -1 -x":         {"-1", "-x"},
		"unset n -- -json -- a": {"-json", "--", "a"},
	} {
		var a arguments
		require.NoError(t, a.parse(strings.Fields("-config file "+args)))
		assert.Equal(t, want, a.operands)
		assert.False(t, a.json)
	}
}

func TestWithNoServerNamedNothingIsDialled(t *testing.T) {
	addr, dials := rudeServer(t)
	_, port, _ := net.SplitHostPort(addr)
	for _, tc := range [][]string{
		{"no server is named"},
		{"no server is named", "-backend", ""},
		{"inside each process", "-backend", "memory://"},
		{"stores nothing", "-backend", "noop://"},
		{"lacks a host", "-backend", "redis://:" + port},
		{"lacks a host", "-backend", "memcached://" + addr + ",:" + port},
		{"no backend", "-config", configFile(t, "expire: 1h")},
		{"lacks a host", "-config", configFile(t, "backend: 'redis://:"+port+"'")},
	} {
		for _, verb := range serverVerbs {
			r := execute(t, append(tc[1:], strings.Fields(verb)...)...)
			assert.Equal(t, exitBadInput, r.code, "%v %s", tc, verb)
			assert.Contains(t, r.stderr, tc[0], "%v %s", tc, verb)
		}
	}
	assert.Zero(t, dials.Load())

	// These would stand for a default port, so they are only checked.
	for _, url := range []string{
		"redis://", "redis:///3", "redis://:secret@", "memcached://", "redis+sentinel://?master_name=m",
	} {
		assert.ErrorContains(t, checkNamesServer(url), "lacks a host", url)
	}
	assert.NoError(t, checkNamesServer("redis:///run/redis.sock"))
}

func TestNoPasswordIsPrinted(t *testing.T) {
	addr, _ := rudeServer(t)
	check := func(code int, args ...string) {
		t.Helper()
		r := execute(t, append([]string{"-json"}, args...)...)
		assert.Equal(t, code, r.code, "%v: %s", args, r.stderr)
		assert.NotContains(t, r.stdout+r.stderr, "s3cr", args)
	}
	for _, url := range []string{"redis://u:s3cret@ADDR", "redis://s3cret@ADDR", "memcached://u:s3cret@ADDR"} {
		url = strings.ReplaceAll(url, "ADDR", addr)
		for _, verb := range serverVerbs {
			if !strings.HasPrefix(url, "memcached") || !strings.HasPrefix(verb, "clear") {
				check(exitFailed, append([]string{"-backend", url}, strings.Fields(verb)...)...)
			}
		}
		check(exitOK, "check", configFile(t, "backend: "+url))
		for _, misplaced := range [][]string{
			{url, "ping"}, {"ping", url}, {"check", url}, {"-timeout", url}, {"-" + url}, {"-config", url, "ping"},
		} {
			check(exitBadInput, misplaced...)
		}
	}
	check(exitOK, "check", configFile(t, "backend: redis+sentinel://"+addr+"?master_name=m&password=s3cret"))
	for _, url := range []string{
		"redis://u:s3cr/et@ADDR", "redis://u:s3cr#et@ADDR",
		"redis://u:s3cr%et@ADDR", "u:s3cret@ADDR", "memcached://u:s3cr?et@ADDR",
	} {
		url = strings.ReplaceAll(url, "ADDR", addr)
		check(exitBadInput, "-backend", url, "ping")
		check(exitBadInput, "check", configFile(t, "backend: '"+url+"'"))
	}
}

func TestCheckListsEachCacheAndDialsNothing(t *testing.T) {
	addr, dials := rudeServer(t)
	file := configFile(t, `
backend: redis://`+addr+`?db=2&min_idle_conns=2
expire: 1h
caches:
  kittens: { freshFor: 30s, codec: protobuf, lease: 1s, near: { maxEntries: 10 },
    group: pets, replica_lag: 2, audit: 0.01 }
  "off": { backend: noop, mode: off }`)

	r := execute(t, "check", file)
	assert.Equal(t, exitOK, r.code, r.stderr)
	assert.Regexp(t, `is valid\n.*\n"kittens" +redis://`+addr+`\?db=2 +protobuf +30s +1h0m0s +on +pets +2s +0.01\n`+
		`"off" +noop:// .* off +none +none +0\nany other .* json +always +1h0m0s +on +none +none +0\n$`, r.stdout)
	assert.Contains(t, execute(t, "-json", "-config", file, "check", "kittens").stdout,
		`"mode":"on","group":"pets","replicaLag":"2s","audit":0.01}`)

	r = execute(t, "-json", "-config", file, "check", "kitens")
	var got checked
	require.NoError(t, json.Unmarshal([]byte(r.stdout), &got))
	assert.Equal(t, []summary{
		{Name: "kitens", Backend: "redis://" + addr + "?db=2", Codec: "json", Expire: "1h0m0s", Mode: "on"},
	}, got.Caches)
	assert.Equal(t, []string{`The file lists ["kittens" "off"] but not "kitens", which gets the top-level settings.`},
		got.Notes)
	assert.Zero(t, dials.Load())
}

func TestCheckRefusesWhatAServiceWould(t *testing.T) {
	for text, want := range map[string]string{
		"expire: 1h\nfreshFro: 1s":                                   `cached.yaml:2: freshFro: unknown key`,
		"backend: ${CACHED_TEST_NEVER_SET}":                          "CACHED_TEST_NEVER_SET",
		"caches: {a: {version: " + strings.Repeat("v", 1<<17) + "}}": "64 KiB",
	} {
		r := execute(t, "-json", "check", configFile(t, text))
		var got outcome
		require.NoError(t, json.Unmarshal([]byte(r.stdout), &got))
		assert.Equal(t, exitBadInput, r.code)
		assert.Contains(t, got.Error, want)
		assert.Contains(t, r.stderr, want)
	}
}

func TestClearAsksBeforeItDials(t *testing.T) {
	addr, dials := rudeServer(t)
	r := execute(t, "-backend", "redis://u:s3cret@"+addr+"/3", "clear", "a\x1b[2J")
	assert.Equal(t, result{
		exitFailed, "",
		`Remove every key of "a\x1b[2J" on redis://` + addr + "/3? [y/N] \n" +
			"cached: nothing was cleared: answer y, or give -yes\n",
	}, r)
	assert.Zero(t, dials.Load())
}

func TestErrorsAreEscaped(t *testing.T) {
	assert.Contains(t, execute(t, "check", "\x1b[2J\u202e.yml").stderr, `\u001b[2J\u202e.yml`)
}

func TestEscapingLeavesOnlyWhatPrintsAndKeepsTheMeaningOfJSON(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want := rapid.String().Draw(t, "text") + "\x7f\u009b\U000e0001"
		text, err := json.Marshal(want)
		require.NoError(t, err)
		var got string
		require.NoError(t, json.Unmarshal([]byte(escape(string(text))), &got))
		require.Equal(t, want, got)
		require.Equal(t, -1, strings.IndexFunc(escape(want+"\x9b"), func(r rune) bool { return !unicode.IsPrint(r) }))
	})
}

type fullDisk struct{}

func (fullDisk) Write([]byte) (int, error) { return 0, errors.New("disk is full") }

func TestOutputThatIsLostIsAFailure(t *testing.T) {
	var stderr strings.Builder
	assert.Equal(t, exitFailed,
		run(t.Context(), []string{"check", configFile(t, "expire: 1h")}, nil, fullDisk{}, &stderr))
	assert.Equal(t, "cached: disk is full\n", stderr.String())
}
