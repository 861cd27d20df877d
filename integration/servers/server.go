// Package servers starts real memcached and Redis servers on loopback for tests
// and benchmarks: in containers if there is Docker, and else as local processes.
// Each ends with its test. It needs a Unix system.
package servers

import (
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cached/cached/internal/cachetest"
)

const (
	memcached   = "memcached"
	redisServer = "redis-server"
)

// Server is one memcached or Redis server.
type Server struct {
	Host string // takes effect at the next Start
	Port string
	Dir  string // the server sees it under the same path

	t       testing.TB
	socket  string
	command func() []string
	run     runner
}

func newServer(t testing.TB) *Server {
	t.Helper()
	need(t)
	dir, err := os.MkdirTemp("", "cached") //nolint:usetesting // t.TempDir is too long for a socket's path.
	require.NoError(t, err)
	s := &Server{Host: "127.0.0.1", Port: freePort(t), Dir: dir, t: t}
	t.Cleanup(func() {
		s.Kill()
		require.NoError(t, os.RemoveAll(dir))
	})
	return s
}

// Memcached starts a memcached with extra arguments.
func Memcached(t testing.TB, args ...string) *Server {
	t.Helper()
	return newServer(t).memcached(args...)
}

// MemcachedOnSocket starts a memcached on a Unix socket.
func MemcachedOnSocket(t testing.TB) *Server {
	t.Helper()
	s := newServer(t)
	s.socket = filepath.Join(s.Dir, "socket")
	return s.memcached()
}

func (s *Server) memcached(args ...string) *Server {
	s.command = func() []string {
		command := []string{memcached, "-u", "root", "-l", s.Host, "-p", s.Port}
		if s.socket != "" {
			command = append(command[:3], "-s", s.socket)
		}
		return append(command, args...)
	}
	return s.Start()
}

// Redis starts a Redis with extra arguments.
func Redis(t testing.TB, args ...string) *Server {
	t.Helper()
	return newServer(t).redis("", args...)
}

// RedisOnSocket starts a Redis that listens on a Unix socket alone.
func RedisOnSocket(t testing.TB, args ...string) *Server {
	t.Helper()
	s := newServer(t)
	s.socket = filepath.Join(s.Dir, "socket")
	return s.redis("", append(args, "--port", "0", "--unixsocket", s.socket)...)
}

func (s *Server) redis(config string, args ...string) *Server {
	file := s.write("redis.conf", []byte(config))
	s.command = func() []string {
		return append([]string{redisServer, file, "--bind", s.Host, "--port", s.Port, "--dir", s.Dir}, args...)
	}
	return s.Start()
}

func (s *Server) write(name string, data []byte) (path string) {
	path = filepath.Join(s.Dir, name)
	require.NoError(s.t, os.WriteFile(path, data, 0o600))
	return path
}

// Addr returns host:port, or the path of the server's socket.
func (s *Server) Addr() string {
	if s.socket != "" {
		return s.socket
	}
	return net.JoinHostPort(s.Host, s.Port)
}

// Start starts a server that was killed, and waits until it listens.
func (s *Server) Start() *Server {
	s.t.Helper()
	dog, err := watchdog()
	require.NoError(s.t, err)
	var run runner
	if command, from := s.command(), need(s.t); from[command[0]] != "" {
		run, err = startContainer(s.Dir, command, from[command[0]])
	} else {
		run, err = startProcess(s.Dir, command, dog)
	}
	require.NoError(s.t, err)
	s.run = run
	for start := time.Now(); !s.listens(); time.Sleep(5 * time.Millisecond) {
		if time.Since(start) > cachetest.Patience {
			s.t.Fatalf("%v does not listen (Docker Desktop needs host networking):\n%s", s.command(), run.output())
		}
	}
	return s
}

func (s *Server) listens() bool {
	network := "tcp"
	if s.socket != "" {
		network = "unix"
	}
	conn, err := new(net.Dialer).DialContext(context.Background(), network, s.Addr())
	return err == nil && conn.Close() == nil
}

// Kill ends the server at once, if it runs.
func (s *Server) Kill() {
	if s.run != nil {
		require.NoError(s.t, s.run.kill())
		s.run = nil
	}
}

// Freeze stops the server with its connections open.
func (s *Server) Freeze() {
	require.NoError(s.t, s.run.signal(syscall.SIGSTOP))
	time.Sleep(20 * time.Millisecond) // The signal reaches each thread in its own time.
}

// Thaw undoes Freeze.
func (s *Server) Thaw() { require.NoError(s.t, s.run.signal(syscall.SIGCONT)) }

var usedPorts sync.Map

// freePort returns a port below those that the system gives to clients, so that it stays free over a restart.
// It holds the UDP port of that number until the test ends, so that another process's freePort passes it over.
func freePort(t testing.TB) string {
	for {
		port := strconv.Itoa(12000 + rand.IntN(14000)) //nolint:gosec // Not a secret.
		if _, used := usedPorts.LoadOrStore(port, true); used {
			continue
		}
		claim, err := new(net.ListenConfig).ListenPacket(t.Context(), "udp", "127.0.0.1:"+port)
		if errors.Is(err, syscall.EADDRINUSE) {
			continue
		}
		require.NoError(t, err)
		t.Cleanup(func() { require.NoError(t, claim.Close()) })
		if l, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:"+port); err == nil {
			require.NoError(t, l.Close())
			return port
		}
	}
}
