package memcached

import (
	"bufio"
	"context"
	"crypto/tls"
	"net"
	"time"
)

// readBuffer takes the reply to a large batch in one system call. gomemcache's own has 4 KiB.
const readBuffer = 32 << 10

// address is a net.Addr that holds a host's name, so that each dial resolves it
// again. It is also a selector of itself alone.
type address struct{ network, name string }

func (a address) Network() string                     { return a.network }
func (a address) String() string                      { return a.name }
func (a address) PickServer(string) (net.Addr, error) { return a, nil }
func (a address) Each(f func(net.Addr) error) error   { return f(a) }

// dial returns a connection that closes when life ends: gomemcache itself closes only idle ones.
func dial(life, ctx context.Context, addr address, config *tls.Config) (net.Conn, error) {
	if life.Err() != nil {
		return nil, &net.OpError{Op: "dial", Net: addr.network, Addr: addr, Err: net.ErrClosed}
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(life, cancel)()

	connect := new(net.Dialer).DialContext
	if config != nil {
		connect = (&tls.Dialer{Config: config}).DialContext
	}
	c, err := connect(ctx, addr.network, addr.name)
	if err != nil {
		return nil, err
	}
	return &conn{Conn: c, reader: bufio.NewReaderSize(c, readBuffer), stop: context.AfterFunc(life, func() { _ = c.Close() })}, nil
}

type conn struct {
	net.Conn
	reader   *bufio.Reader
	deadline time.Time
	stop     func() bool
}

func (c *conn) Read(p []byte) (int, error) { return c.reader.Read(p) }

// SetDeadline ignores a delay of under 100 µs, because gomemcache asks for one after each item.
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
