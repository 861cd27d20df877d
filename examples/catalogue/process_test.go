//go:build unix

package main

import (
	"bufio"
	"encoding/json"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	"github.com/cached/cached/integration/servers"
)

// serviceVariable makes the test binary run as the service.
const serviceVariable = "CATALOGUE_TEST_SERVICE"

func TestMain(m *testing.M) {
	if os.Getenv(serviceVariable) == "" {
		m.Run()
		return
	}
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin) // It ends with the tests, even if they are killed.
		os.Exit(1)
	}()
	main()
}

// process is one running service.
type process struct {
	t    *testing.T
	file string // its database
	url  string
}

// startTwo starts two processes on one database and one Redis.
func startTwo(t *testing.T, flags ...string) (a, b process, redis *servers.Server) {
	redis = servers.Redis(t)
	file := filepath.Join(t.TempDir(), "odd name?.db")
	url := "redis://" + redis.Addr()
	return start(t, file, url, flags...), start(t, file, url, flags...), redis
}

// start leaves audits off unless flags say otherwise, since the tests count queries.
func start(t *testing.T, file, url string, flags ...string) process {
	flags = append([]string{"-addr", "127.0.0.1:0", "-db", file, "-cache", url, "-audit", "0"}, flags...)
	cmd := exec.CommandContext(t.Context(), os.Args[0], flags...)
	cmd.Env, cmd.Stderr = append(os.Environ(), serviceVariable+"=1", "GORACE=atexit_sleep_ms=0"), t.Output()
	cmd.Cancel = func() error {
		http.DefaultClient.CloseIdleConnections()
		return cmd.Process.Signal(syscall.SIGTERM)
	}
	cmd.WaitDelay = 30 * time.Second
	_, err := cmd.StdinPipe()
	require.NoError(t, err)
	out, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Wait()
		assert.True(t, cmd.ProcessState.Success(), "the service ended with %v", cmd.ProcessState)
	})
	line, err := bufio.NewReader(out).ReadString('\n')
	require.NoError(t, err)
	require.FileExists(t, file)
	return process{t, file, "http://" + strings.TrimSpace(strings.TrimPrefix(line, "listening on "))}
}

func (p process) do(method, path, body string) (status int, reply string) {
	req, err := http.NewRequestWithContext(p.t.Context(), method, p.url+path, strings.NewReader(body))
	if !assert.NoError(p.t, err) {
		return 0, ""
	}
	req.Host = "catalogue.test" // As behind a load balancer, since a stored page is for one host.
	resp, err := http.DefaultClient.Do(req)
	if !assert.NoError(p.t, err) {
		return 0, ""
	}
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	assert.NoError(p.t, err)
	return resp.StatusCode, strings.TrimSpace(string(text))
}

func (p process) get(path string) string {
	_, reply := p.do(http.MethodGet, path, "")
	return reply
}

func (p process) status(path string) int {
	status, _ := p.do(http.MethodGet, path, "")
	return status
}

func (p process) put(products ...product) {
	for _, each := range products {
		status, reply := p.do(http.MethodPut, pathOf(each), jsonOf(each))
		require.Equal(p.t, http.StatusOK, status, reply)
	}
}

// awaits allows for the eviction of a near copy, which comes a moment after another process's edit.
func (p process) awaits(path, want string) {
	p.t.Helper()
	// The wait is shorter than the life of a copy, so only an eviction can end it.
	require.EventuallyWithT(p.t, func(t *assert.CollectT) {
		assert.Equal(t, want, p.get(path))
	}, 5*time.Second, 5*time.Millisecond)
}

// queries counts the times that the processes have asked the database for the named cache.
func queries(cache string, processes ...process) (n int) {
	for _, p := range processes {
		stats := p.stats(cache)
		n += int(stats.Loads + stats.Refreshes)
	}
	return n
}

func (p process) stats(cache string) cached.Stats {
	var stats map[string]cached.Stats
	require.NoError(p.t, json.Unmarshal([]byte(p.get("/stats")), &stats))
	return stats[cache]
}

// plant writes rows to a database's file, unknown to the caches.
func plant(t *testing.T, file string, products ...product) {
	db, err := openDatabase(t.Context(), file, file)
	require.NoError(t, err)
	defer db.Close()
	for _, p := range products {
		require.NoError(t, db.save(t.Context(), p))
	}
}
