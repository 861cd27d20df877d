package servers

import (
	"fmt"
	"os"
	"os/exec"
	"testing"
)

// Twemproxy starts a twemproxy in front of memcached servers.
func Twemproxy(t testing.TB, behind ...*Server) *Server {
	t.Helper()
	return twemproxy(t, false, behind)
}

// TwemproxyOfRedis starts a twemproxy in front of Redis servers.
func TwemproxyOfRedis(t testing.TB, behind ...*Server) *Server {
	t.Helper()
	return twemproxy(t, true, behind)
}

// twemproxy is always a local process, because it has no official image.
func twemproxy(t testing.TB, redis bool, behind []*Server) *Server {
	t.Helper()
	program, err := exec.LookPath("nutcracker")
	if err != nil {
		program, err = exec.LookPath("/usr/sbin/nutcracker")
	}
	if err != nil {
		const message = "no twemproxy: install the program nutcracker"
		if os.Getenv("CI") != "" {
			t.Fatal(message)
		}
		t.Skip(message)
	}
	s := newServer(t)
	config := fmt.Appendf(nil, "pool:\n  listen: %s\n  redis: %t\n  servers:\n", s.Addr(), redis)
	for _, server := range behind {
		config = fmt.Appendf(config, "    - %s:1\n", server.Addr())
	}
	file, statsPort := s.write("nutcracker.yml", config), freePort(t)
	s.command = func() []string { return []string{program, "-c", file, "-a", s.Host, "-s", statsPort} }
	return s.Start()
}
