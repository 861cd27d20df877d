// Package command_test runs the operator's command, as a program, against real servers.
package command_test

import (
	"context"
	"encoding/json"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/integration/servers"
	"github.com/cached/cached/internal/testkit"
	_ "github.com/cached/cached/memcached"
	_ "github.com/cached/cached/redis"
)

// The exit codes that docs/command.md promises.
const (
	done = iota
	failed
	badInput
	miss
	notEvicted
)

var program string

func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "cached")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir) //nolint:errcheck // It is temporary.
	program = filepath.Join(dir, "cached")
	if out, err := exec.CommandContext(context.Background(), "go", "build", "-C", testkit.Root(), "-o", program, "./cmd/cached").CombinedOutput(); err != nil {
		log.Panicf("%v\n%s", err, out)
	}
	m.Run()
}

// The clients' own timeouts are long, so that a busy machine fails no call.
const patientRedis = "?dial_timeout=30s&read_timeout=30s"

func redisURL(s *servers.Server) string     { return "redis://" + s.Addr() + patientRedis }
func memcachedURL(s *servers.Server) string { return "memcached://" + s.Addr() + "?timeout=30s" }

// onBoth runs a test on a new server of each kind.
func onBoth(t *testing.T, run func(t *testing.T, s *servers.Server, url string)) {
	t.Run("memcached", func(t *testing.T) { s := servers.Memcached(t); run(t, s, memcachedURL(s)) })
	t.Run("redis", func(t *testing.T) { s := servers.Redis(t); run(t, s, redisURL(s)) })
}

// operator runs the command with the same flags each time.
type operator struct {
	t     *testing.T
	flags []string
	types string // on stdin
}

func at(t *testing.T, url string) operator { return operator{t: t, flags: []string{"-backend", url}} }

func withConfig(t *testing.T, text string) operator {
	path := filepath.Join(t.TempDir(), "cached.yaml")
	require.NoError(t, os.WriteFile(path, []byte(text), 0o600))
	return operator{t: t, flags: []string{"-config", path}}
}

// run checks the exit code, and returns what was printed.
func (o operator) run(code int, args ...string) (stdout, stderr string) {
	o.t.Helper()
	var out, errs strings.Builder
	cmd := exec.CommandContext(o.t.Context(), program, append(append([]string{"-timeout", "30s"}, o.flags...), args...)...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(o.types), &out, &errs
	err := cmd.Run()
	require.Equal(o.t, code, cmd.ProcessState.ExitCode(), "%.200q: %v\n%s%s", args, err, &out, &errs)
	return out.String(), errs.String()
}

func (o operator) text(code int, args ...string) string {
	o.t.Helper()
	stdout, _ := o.run(code, args...)
	return stdout
}

// report has the fields of every verb's JSON.
type report struct {
	Cache, Group, Key, State, Codec, Version, Text, Did, Error string

	Found, Compressed, Evicted                 bool
	Written, FreshUntil, ExpiresAt, LeaseUntil time.Time

	Size                int
	Value, Tags, Caches json.RawMessage
	Base64              []byte
	Keys, Absent, Notes []string
}

func (o operator) json(code int, args ...string) (r report) {
	o.t.Helper()
	decoder := json.NewDecoder(strings.NewReader(o.text(code, append([]string{"-json"}, args...)...)))
	decoder.DisallowUnknownFields()
	require.NoError(o.t, decoder.Decode(&r))
	require.False(o.t, decoder.More())
	return r
}

// plant stores bytes as another program would.
func plant(t *testing.T, url, key, payload string) {
	b, err := backend.Open(url)
	require.NoError(t, err)
	defer b.Close()
	require.NoError(t, b.Set(t.Context(), key, []byte(payload), 0))
}
