package memcached

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"strings"
	"time"
)

// readBuffer takes the reply to a large batch in one system call. gomemcache's own has 4 KiB.
const readBuffer = 32 << 10

// None of these quotes the server's reply, since a proxy's might quote the request.
var (
	errLogin        = errors.New("authentication failed: the server refused the user and password")
	errTooManyConns = errors.New("the server has too many open connections: raise its -c option, or lower pool_size")
	errLoginFailed  = errors.New("the server answered the login with SERVER_ERROR, " +
		"which is no verdict on the password")
)

// address is a net.Addr that holds a host's name, so that each dial resolves it
// again. It is also a selector of itself alone.
type address struct{ network, name string }

func (a address) Network() string                     { return a.network }
func (a address) String() string                      { return a.name }
func (a address) PickServer(string) (net.Addr, error) { return a, nil }
func (a address) Each(f func(net.Addr) error) error   { return f(a) }

// dial returns a connection that closes when life ends: gomemcache itself closes only idle ones.
func (s *server) dial(life, ctx context.Context, addr address, set settings) (net.Conn, error) {
	if life.Err() != nil {
		return nil, &net.OpError{Op: "dial", Net: addr.network, Addr: addr, Err: net.ErrClosed}
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(life, cancel)()

	connect := new(net.Dialer).DialContext
	if set.tls != nil {
		connect = (&tls.Dialer{Config: set.tls}).DialContext
	}
	raw, err := connect(ctx, addr.network, addr.name)
	if err != nil {
		return nil, err
	}
	s.cas.reset()
	watched := s.conns.Watch(raw, addr.name)
	c := &conn{Conn: watched, reader: bufio.NewReaderSize(watched, readBuffer)}
	c.stop = context.AfterFunc(life, func() { _ = watched.Close() })
	if set.login != "" {
		if err := c.authenticate(set.login, set.timeout); err != nil {
			_ = c.Close() // The first error says more.
			return nil, err
		}
	}
	return c, nil
}

// authenticate sends "user password" as the value of a set, which is how the text
// protocol does it. A server that wants no password stores that value, so it expires at once.
func (c *conn) authenticate(login string, timeout time.Duration) error {
	if err := c.SetDeadline(time.Now().Add(timeout)); err != nil {
		return err
	}
	if _, err := fmt.Fprintf(c, "set ::auth 0 %d %d\r\n%s\r\n", expired, len(login), login); err != nil {
		return err
	}
	switch reply, err := c.reader.ReadString('\n'); {
	case err != nil, reply == "STORED\r\n":
		return err
	case strings.HasPrefix(reply, "ERROR Too many open connections"):
		return errTooManyConns
	case strings.HasPrefix(reply, "SERVER_ERROR"):
		return errLoginFailed
	default:
		return errLogin
	}
}

type conn struct {
	net.Conn
	reader   *bufio.Reader
	deadline time.Time
	stop     func() bool
}

func (c *conn) Read(p []byte) (int, error) { return c.reader.Read(p) }

// SetDeadline ignores a delay of under 100 µs, because gomemcache asks for one after each item.
// With readBuffer, that saves a sixth of a trip for 100 keys.
func (c *conn) SetDeadline(deadline time.Time) error {
	if delay := deadline.Sub(c.deadline); delay >= 0 && delay < 100*time.Microsecond {
		return nil
	}
	c.deadline = deadline
	return c.Conn.SetDeadline(deadline)
}

func (c *conn) Close() error {
	c.stop()
	return c.Conn.Close()
}
