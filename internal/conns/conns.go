// Package conns watches the connections of a client's pool, so that one that
// turns out to be dead takes the idle ones to the same server with it, and so that
// those which a burst opened are closed again. Neither client library does either.
//
// A balancer or a firewall forgets all idle connections together, and tells
// nobody. Left alone, each of them would cost one call its whole timeout.
package conns

import (
	"context"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/cached/cached/internal/clock"
)

// minOverdue keeps a caller who leaves at once from discrediting a server that is close by.
const minOverdue = 5 * time.Millisecond

// ErrStale is the error of a write to an idle connection that is no longer trusted.
// Nothing was sent, so the request can go on another connection.
var ErrStale = errors.New("the connection is stale")

// Watcher is ready to use when it is zero.
type Watcher struct {
	// KeepIdle turns off the closing of connections that have been idle for long.
	KeepIdle bool

	mu      sync.Mutex
	servers map[string]*server
}

type server struct {
	start       clock.Time
	conns       map[*conn]struct{}
	trimmer     *time.Timer  // set while a trim is due
	fastest     atomic.Int64 // the shortest wait for a reply, or 0
	staleBefore atomic.Int64 // a connection that was last heard before it is stale
}

// now is the time in nanoseconds, as the fields of s and its connections hold it. It is above 0.
func (s *server) now() int64 { return int64(clock.Now()-s.start) + 1 }

// Watch returns c, a new connection to addr, under watch. Its timeouts are also
// [context.DeadlineExceeded], which is the one kind that go-redis does not retry.
func (w *Watcher) Watch(c net.Conn, addr string) net.Conn { return w.WatchUntil(c, addr, nil) }

// WatchUntil is Watch for a connection that takes no new request once retired reports true.
func (w *Watcher) WatchUntil(c net.Conn, addr string, retired func() bool) net.Conn {
	switch c.(type) {
	case *conn, socket:
		return c
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	s := w.servers[addr]
	if s == nil {
		if w.servers == nil {
			w.servers = map[string]*server{}
		}
		s = &server{start: clock.Now(), conns: map[*conn]struct{}{}}
		w.servers[addr] = s
	}
	watched := &conn{Conn: c, watcher: w, addr: addr, server: s, retired: retired}
	watched.heard.Store(s.now())
	s.conns[watched] = struct{}{}
	w.planTrimLocked(s)
	if raw, ok := c.(syscall.Conn); ok {
		return socket{watched, raw}
	}
	return watched
}

// CallerLeft looks for the overdue reply that may have made a caller leave.
// The client's own timeout would find it too, but many calls later.
func (w *Watcher) CallerLeft() {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, s := range w.servers {
		overdueSince := s.now() - max(2*s.fastest.Load(), int64(minOverdue))
		for c := range s.conns {
			if asked := c.asked.Load(); asked > 0 && asked <= overdueSince {
				s.distrust(asked)
			}
		}
	}
}

// distrust makes stale the connections that have been quiet since a request that got no reply.
func (s *server) distrust(asked int64) {
	for old := s.staleBefore.Load(); old < asked && !s.staleBefore.CompareAndSwap(old, asked); {
		old = s.staleBefore.Load()
	}
}

type conn struct {
	net.Conn
	watcher *Watcher
	addr    string
	server  *server
	retired func() bool // or nil

	heard   atomic.Int64 // the dial, or the last bytes from the server
	asked   atomic.Int64 // the start of a request that has no reply yet, or 0, or trimmed
	reading atomic.Bool  // it is not idle: a subscription reads while it writes
}

// socket lets go-redis go on checking, before it uses a connection, that the server has not hung up.
type socket struct {
	*conn
	raw syscall.Conn
}

func (s socket) SyscallConn() (syscall.RawConn, error) { return s.raw.SyscallConn() }

func (c *conn) Write(p []byte) (int, error) {
	if c.asked.Load() <= 0 {
		distrusted := c.heard.Load() < c.server.staleBefore.Load() || (c.retired != nil && c.retired())
		if (distrusted && !c.reading.Load()) || !c.asked.CompareAndSwap(0, c.server.now()) {
			return 0, ErrStale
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
	if c.asked.Load() == trimmed {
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
		c.heard.Store(now)
		if asked := c.asked.Swap(0); asked > 0 {
			if fastest := c.server.fastest.Load(); fastest == 0 || now-asked < fastest {
				c.server.fastest.Store(max(now-asked, 1))
			}
		}
	}
	return n, c.failed(err)
}

func (c *conn) failed(err error) error {
	if err == nil || errors.Is(err, net.ErrClosed) {
		return err
	}
	c.server.distrust(c.asked.Load())
	if cause, ok := errors.AsType[net.Error](err); ok && cause.Timeout() {
		return timeoutError{cause}
	}
	return err
}

func (c *conn) Close() error {
	w := c.watcher
	w.mu.Lock()
	if delete(c.server.conns, c); len(c.server.conns) == 0 && w.servers[c.addr] == c.server {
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
