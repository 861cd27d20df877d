// Package conns watches the connections of a client's pool, so that one that
// turns out to be dead takes the idle ones to the same server with it, and so that
// those which a burst opened are closed again. Neither client library does either.
//
// A balancer or a firewall forgets all idle connections together, and tells
// nobody. Left alone, each of them would cost one call its whole timeout.
package conns

import (
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/cached/cached/internal/clock"
)

// minOverdue keeps a caller who leaves at once from making the connections to a nearby server stale.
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
	staleBefore atomic.Int64 // a connection that was last read before it is stale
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
	watched.lastRead.Store(s.now())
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
			if sentAt := c.sentAt.Load(); sentAt > 0 && sentAt <= overdueSince {
				s.markStale(sentAt)
			}
		}
	}
}

// markStale gives up the connections that have been quiet since a request that got no reply.
func (s *server) markStale(sentAt int64) {
	for {
		old := s.staleBefore.Load()
		if old >= sentAt || s.staleBefore.CompareAndSwap(old, sentAt) {
			return
		}
	}
}
