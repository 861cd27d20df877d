// Package routers_test runs cachedhttp behind real routers, middleware and proxies.
package routers_test

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/gin-gonic/gin"
	"github.com/stretchr/testify/assert"
	"go.uber.org/goleak"
)

func TestMain(m *testing.M) {
	gin.SetMode(gin.ReleaseMode)
	goleak.VerifyTestMain(m)
}

type middleware = func(http.Handler) http.Handler

// run is a subtest in a synctest bubble, where a slow handler outlasts the arrival of every request.
func run(t *testing.T, name string, test func(*testing.T)) {
	t.Run(name, func(t *testing.T) { synctest.Test(t, test) })
}

// pipes is a listener whose connections are in memory, so that a real server can be in a bubble.
type pipes struct {
	conns  chan net.Conn
	closed chan struct{}
}

func (p pipes) Accept() (net.Conn, error) {
	select {
	case conn := <-p.conns:
		return conn, nil
	case <-p.closed:
		return nil, net.ErrClosed
	}
}

func (p pipes) Close() error   { close(p.closed); return nil }
func (p pipes) Addr() net.Addr { return &net.UnixAddr{Name: "pipes"} }

func (p pipes) dial(context.Context, string, string) (net.Conn, error) {
	client, server := net.Pipe()
	p.conns <- server
	return client, nil
}

// site is an http.Server and a transport that reaches it alone, whatever the URL.
type site struct {
	t         *testing.T
	transport *http.Transport
}

func serve(t *testing.T, h http.Handler) site {
	listener := pipes{make(chan net.Conn), make(chan struct{})}
	server, transport := &http.Server{Handler: h}, &http.Transport{DialContext: listener.dial}
	go func() { _ = server.Serve(listener) }()
	synctest.Wait()
	t.Cleanup(func() { transport.CloseIdleConnections(); server.Close() })
	return site{t, transport}
}

func (s site) request(method, path string, header ...string) *http.Request {
	r, err := http.NewRequestWithContext(s.t.Context(), method, "http://site.test"+path, nil)
	assert.NoError(s.t, err)
	for i := 0; i < len(header); i += 2 {
		r.Header.Set(header[i], header[i+1])
	}
	return r
}

func (s site) get(header ...string) *http.Request {
	return s.request(http.MethodGet, "/page", header...)
}

type reply struct {
	status          int
	header, trailer http.Header
	body            string
}

func (s site) do(r *http.Request) reply {
	resp, err := s.transport.RoundTrip(r)
	if !assert.NoError(s.t, err) {
		return reply{}
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	assert.NoError(s.t, err)
	return reply{resp.StatusCode, resp.Header, resp.Trailer, string(body)}
}

// together sends the requests at one instant, in order.
func (s site) together(requests ...*http.Request) []reply {
	replies := make([]reply, len(requests))
	var wg sync.WaitGroup
	for i, r := range requests {
		wg.Go(func() { replies[i] = s.do(r) })
		synctest.Wait()
	}
	wg.Wait()
	return replies
}

// six sends six like requests together.
func (s site) six() []reply { return s.together(s.get(), s.get(), s.get(), s.get(), s.get(), s.get()) }

func bodies(replies []reply) (bodies []string) {
	for _, reply := range replies {
		bodies = append(bodies, reply.body)
	}
	return bodies
}

// counter counts the runs of slow handlers.
type counter struct{ atomic.Int64 }

func (c *counter) work() {
	c.Add(1)
	time.Sleep(time.Second)
}

func (c *counter) page(text string) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		c.work()
		fmt.Fprint(w, text)
	})
}

// passing is middleware that makes a new closure whenever it wraps.
func passing(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { next.ServeHTTP(w, r) })
}
