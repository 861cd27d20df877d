package memcached

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"time"

	"github.com/bradfitz/gomemcache/memcache"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/conns"
	"github.com/cached/cached/internal/spareclient"
)

// server is one memcached server, or all those behind a user's client.
type server struct {
	client *memcache.Client
	slots  chan struct{} // bounds the connections in use, which gomemcache does not
	cas    casCheck

	// These are set only on a client that this package made.
	name   string
	cancel context.CancelFunc
	spare  *spareclient.Client
	conns  *conns.Watcher
}

func newServer(addr address, s settings) *server {
	ctx, cancel := context.WithCancel(context.Background())
	client := memcache.NewFromSelector(addr)
	client.Timeout = s.timeout
	client.MaxIdleConns = s.poolSize
	srv := &server{
		client: client,
		slots:  make(chan struct{}, s.poolSize),
		name:   addr.name,
		cancel: cancel,
		conns:  new(conns.Watcher),
	}
	client.DialContext = func(dialCtx context.Context, _, _ string) (net.Conn, error) {
		return srv.dial(ctx, dialCtx, addr, s)
	}
	return srv
}

// close is for a client that this package made.
func (s *server) close() {
	_ = s.client.Close() // Nothing can be done about a socket that fails to close.
	s.cancel()
	s.spare.Close()
}

// acquire takes a slot. The client's timeout bounds the wait, or calls would pile up behind a frozen server.
func (s *server) acquire(ctx context.Context) error {
	select {
	case s.slots <- struct{}{}:
		return nil
	default:
	}
	select {
	case s.slots <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(cmp.Or(s.client.Timeout, memcache.DefaultTimeout)):
		return fmt.Errorf("no free connection: %w", os.ErrDeadlineExceeded)
	}
}

// retry reports whether to try again after err. A server that has restarted
// leaves dead connections in the pool, and each fails one call.
func (s *server) retry(err error, attempt int) bool {
	var opErr *net.OpError
	broken := errors.As(err, &opErr) && opErr.Op != "dial" && !opErr.Timeout()
	if !broken && !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF) {
		return false
	}
	s.cas.reset()
	if s.conns == nil {
		// The pool is the user's, so work through it.
		return attempt <= max(s.client.MaxIdleConns, memcache.DefaultMaxIdleConns)
	}
	return attempt <= 2 // The other idle connections are stale by now.
}

// classify gives gomemcache's untyped errors the types that a cache looks for.
func classify(err error) error {
	var connect *memcache.ConnectTimeoutError
	switch {
	case errors.As(err, &connect):
		return fmt.Errorf("%w: %w", err, os.ErrDeadlineExceeded)
	case strings.Contains(err.Error(), "too large"), strings.Contains(err.Error(), "too big"):
		// Proxies have their own words.
		return fmt.Errorf("value is %w for the server's item limit (its -I option)", backend.ErrTooLarge)
	}
	return err
}
