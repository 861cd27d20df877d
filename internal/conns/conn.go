package conns

import (
	"context"
	"errors"
	"net"
	"sync/atomic"
	"syscall"
	"time"
)

type conn struct {
	net.Conn
	watcher *Watcher
	addr    string
	server  *server
	retired func() bool // or nil

	lastRead atomic.Int64 // the dial, or the last bytes from the server
	sentAt   atomic.Int64 // the start of a request that has no reply yet, or 0, or trimmed
	reading  atomic.Bool  // it is not idle: a subscription reads while it writes
}

// socket lets go-redis go on checking, before it uses a connection, that the server has not hung up.
type socket struct {
	*conn
	raw syscall.Conn
}

func (s socket) SyscallConn() (syscall.RawConn, error) { return s.raw.SyscallConn() }

func (c *conn) Write(p []byte) (int, error) {
	if c.sentAt.Load() <= 0 {
		stale := c.lastRead.Load() < c.server.staleBefore.Load() || (c.retired != nil && c.retired())
		if stale && !c.reading.Load() {
			return 0, ErrStale
		}
		if !c.sentAt.CompareAndSwap(0, c.server.now()) {
			return 0, ErrStale // It has been trimmed.
		}
	}
	n, err := c.Conn.Write(p)
	return n, c.failed(err)
}

func (c *conn) SetDeadline(t time.Time) error { return c.unlessTrimmed(c.Conn.SetDeadline(t)) }
func (c *conn) SetWriteDeadline(t time.Time) error {
	return c.unlessTrimmed(c.Conn.SetWriteDeadline(t))
}

// unlessTrimmed hides that a connection was closed under its client, which learns of it from Write.
func (c *conn) unlessTrimmed(err error) error {
	if c.sentAt.Load() == trimmed {
		return nil
	}
	return err
}

func (c *conn) Read(p []byte) (int, error) {
	c.reading.Store(true)
	defer c.reading.Store(false)
	n, err := c.Conn.Read(p)
	if n > 0 {
		now := c.server.now()
		c.lastRead.Store(now)
		if sentAt := c.sentAt.Swap(0); sentAt > 0 {
			if fastest := c.server.fastest.Load(); fastest == 0 || now-sentAt < fastest {
				c.server.fastest.Store(max(now-sentAt, 1))
			}
		}
	}
	return n, c.failed(err)
}

func (c *conn) failed(err error) error {
	if err == nil || errors.Is(err, net.ErrClosed) {
		return err
	}
	c.server.markStale(c.sentAt.Load())
	if cause, ok := errors.AsType[net.Error](err); ok && cause.Timeout() {
		return timeoutError{cause}
	}
	return err
}

func (c *conn) Close() error {
	w := c.watcher
	w.mu.Lock()
	delete(c.server.conns, c)
	if len(c.server.conns) == 0 && w.servers[c.addr] == c.server {
		delete(w.servers, c.addr)
		if c.server.trimmer != nil {
			c.server.trimmer.Stop()
		}
	}
	w.mu.Unlock()
	return c.unlessTrimmed(c.Conn.Close())
}

type timeoutError struct{ cause net.Error }

func (e timeoutError) Error() string { return e.cause.Error() }
func (timeoutError) Timeout() bool   { return true }
func (timeoutError) Temporary() bool { return true }

// Unwrap returns a list, which [errors.Unwrap] leaves alone: go-redis calls that on a handshake's error.
func (e timeoutError) Unwrap() []error { return []error{e.cause, context.DeadlineExceeded} }
