package servers

import (
	"context"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// Proxy stands between clients and a server, to count what passes and to spoil replies.
type Proxy struct {
	Dials atomic.Int64
	Trips atomic.Int64 // requests that followed a reply, or opened a connection
	Delay atomic.Int64 // a time.Duration, before each piece of a reply
	Cuts  atomic.Int64 // how many of the next replies end halfway, with their connection

	listener   net.Listener
	target     atomic.Pointer[Server]
	silentUpTo atomic.Int64
}

// NewProxy returns a proxy to s that ends with the test.
func NewProxy(t testing.TB, s *Server) *Proxy {
	t.Helper()
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	require.NoError(t, err)
	p := &Proxy{listener: listener}
	p.PointTo(s)
	var wg sync.WaitGroup
	wg.Go(func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			id := p.Dials.Add(1)
			wg.Go(func() { p.serve(t.Context(), client, p.target.Load().Addr(), id) })
		}
	})
	t.Cleanup(func() {
		require.NoError(t, listener.Close())
		wg.Wait()
	})
	return p
}

// Addr returns the proxy's host:port.
func (p *Proxy) Addr() string { return p.listener.Addr().String() }

// PointTo sends new connections to s, as a host name does once it has changed. Those that are open stay where they are.
func (p *Proxy) PointTo(s *Server) { p.target.Store(s) }

// Silence drops all further replies on the connections that are open now, and keeps them open.
func (p *Proxy) Silence() { p.silentUpTo.Store(p.Dials.Load()) }

func (p *Proxy) serve(ctx context.Context, client net.Conn, addr string, id int64) {
	ctx, hangUp := context.WithCancel(ctx)
	defer hangUp()
	context.AfterFunc(ctx, func() { _ = client.Close() })
	server, err := new(net.Dialer).DialContext(ctx, "tcp", addr)
	if err != nil {
		return
	}
	context.AfterFunc(ctx, func() { _ = server.Close() })

	var asked atomic.Bool
	go func() {
		defer hangUp()
		relay(client, func(request []byte) (int, error) {
			if !asked.Swap(true) {
				p.Trips.Add(1)
			}
			return server.Write(request)
		})
	}()
	relay(server, func(reply []byte) (int, error) {
		time.Sleep(time.Duration(p.Delay.Load()))
		asked.Store(false)
		switch {
		case id <= p.silentUpTo.Load():
			return len(reply), nil
		case p.Cuts.Load() > 0 && p.Cuts.Add(-1) >= 0:
			return client.Write(reply[:len(reply)/2])
		default:
			return client.Write(reply)
		}
	})
}

// relay passes on what it reads, until either side fails or takes less than all.
func relay(from io.Reader, write func([]byte) (int, error)) {
	buffer := make([]byte, 16<<10)
	for {
		n, err := from.Read(buffer)
		if err != nil {
			return
		}
		if written, err := write(buffer[:n]); err != nil || written < n {
			return
		}
	}
}
