package servers

import (
	"bufio"
	"fmt"
	"net"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// MemcachedWithLogin starts a memcached that wants "user:password".
func MemcachedWithLogin(t testing.TB, login string, args ...string) *Server {
	t.Helper()
	s := newServer(t)
	return s.memcached(append(args, "-Y", s.write("logins", []byte(login+"\n")))...)
}

// RestartMemcached kills a memcached, and starts it with other extra arguments.
func (s *Server) RestartMemcached(args ...string) {
	s.t.Helper()
	s.Kill()
	s.memcached(args...)
}

// Stat returns one of the counters of a memcached that has no password.
func (s *Server) Stat(name string) int {
	s.t.Helper()
	conn, err := new(net.Dialer).DialContext(s.t.Context(), "tcp", s.Addr())
	require.NoError(s.t, err)
	defer conn.Close() //nolint:errcheck // The reply is in hand.
	_, err = fmt.Fprint(conn, "stats\r\n")
	require.NoError(s.t, err)
	for lines := bufio.NewScanner(conn); lines.Scan() && lines.Text() != "END"; {
		if value, ok := strings.CutPrefix(lines.Text(), "STAT "+name+" "); ok {
			n, err := strconv.Atoi(value)
			require.NoError(s.t, err)
			return n
		}
	}
	s.t.Fatalf("memcached has no counter %q", name)
	return 0
}
