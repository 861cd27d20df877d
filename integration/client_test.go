package integration

import (
	"context"
	"encoding/binary"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/net/dns/dnsmessage"

	"github.com/cached/cached"
	"github.com/cached/cached/backend"
	"github.com/cached/cached/integration/servers"
	. "github.com/cached/cached/internal/cachetest"
)

// withBothClients runs a test with a client opened from a URL, and with a user's own.
func withBothClients(t *testing.T, run func(*testing.T, *servers.Server, backend.Backend)) {
	onBoth(t, func(t *testing.T, k kind, s *servers.Server) {
		t.Run("ours", func(t *testing.T) { run(t, s, open(t, k.url(s.Addr()))) })
		t.Run("users", func(t *testing.T) { run(t, s, k.usersOwn(t, s.Addr())) })
	})
}

func TestFrozenServerCostsAFewTimeoutsThenNothing(t *testing.T) {
	const timeout = 50 * time.Millisecond
	withBothClients(t, func(t *testing.T, s *servers.Server, b backend.Backend) {
		c := New(t, cached.Options{Backend: b, Timeout: timeout})
		Set(t, c, "key", "stored", cached.Timeout(0))
		s.Freeze()
		waited := 0
		for range 500 {
			before := c.Stats().Timeouts
			Serves(t, c, "other", Value("v"), "v", cached.Loaded)
			if c.Stats().Timeouts > before {
				waited++
			}
		}
		assert.InDelta(t, 3, waited, 2)
		require.ErrorIs(t, c.Unset(t.Context(), "other"), cached.ErrTimeout)

		// The backend itself ends with its context, where the client alone would wait on.
		ctx, cancel := context.WithCancel(t.Context())
		time.AfterFunc(timeout, cancel)
		_, _, err := b.Get(ctx, "key")
		require.ErrorIs(t, err, context.Canceled)

		s.Thaw()
		UntilHolds(t, c, "key", "stored")
	})
}

func TestStalePooledConnectionsFailNoWrite(t *testing.T) {
	withBothClients(t, func(t *testing.T, s *servers.Server, b backend.Backend) {
		c := New(t, cached.Options{Backend: b})
		setAtOnce(t, c)
		s.Kill()
		s.Start()
		require.NoError(t, c.Unset(t.Context(), "key"))
		setAtOnce(t, c)
	})
}

func setAtOnce(t *testing.T, c *Cache) {
	var wg sync.WaitGroup
	for _, key := range Numbers(64) {
		wg.Go(func() {
			for range 20 {
				assert.NoError(t, c.Set(t.Context(), key, "v"))
			}
		})
	}
	wg.Wait()
}

func TestConnectionsAreKeptAndReused(t *testing.T) {
	t.Parallel()
	onBoth(t, func(t *testing.T, k kind, s *servers.Server) {
		proxy := servers.NewProxy(t, s)
		setAtOnce(t, New(t, at(k.url(proxy.Addr())+"?pool_size=15")))
		assert.InDelta(t, 8, proxy.Dials.Load(), 7)
	})
}

func TestSwapThatIsRetriedAfterALostReplySucceeds(t *testing.T) {
	t.Parallel()
	onBoth(t, func(t *testing.T, k kind, s *servers.Server) {
		proxy := servers.NewProxy(t, s)
		c := New(t, cached.Options{URL: k.url(proxy.Addr()), Lease: time.Minute})
		Serves(t, c, "key", func(context.Context) (string, error) {
			proxy.Cuts.Store(1)
			return "v", nil
		}, "v", cached.Loaded)
		Holds(t, c, "key", "v")
		assert.Zero(t, c.Stats().BackendErrors)
		assert.Zero(t, proxy.Cuts.Load())
	})
}

func TestHostNameIsResolvedAgain(t *testing.T) {
	var last atomic.Uint32
	system := net.DefaultResolver
	t.Cleanup(func() { net.DefaultResolver = system })
	net.DefaultResolver = &net.Resolver{PreferGo: true, Dial: func(context.Context, string, string) (net.Conn, error) {
		client, server := net.Pipe()
		go answerDNS(server, [4]byte{127, 0, 0, byte(last.Load())})
		return client, nil
	}}
	onBoth(t, func(t *testing.T, k kind, s *servers.Server) {
		last.Store(1)
		c := New(t, at(k.url("cache.test:"+s.Port)))
		Set(t, c, "key", "here")
		s.Kill()
		s.Host = "127.0.0.2"
		s.Start()
		last.Store(2)
		Set(t, c, "key", "there")
		Holds(t, c, "key", "there")
	})
}

// answerDNS gives one query over a stream the address ip.
func answerDNS(conn net.Conn, ip [4]byte) {
	defer conn.Close()
	var (
		size uint16
		m    dnsmessage.Message
	)
	if binary.Read(conn, binary.BigEndian, &size) != nil {
		return
	}
	query := make([]byte, size)
	if _, err := io.ReadFull(conn, query); err != nil || m.Unpack(query) != nil {
		return
	}
	m.Response, m.Authoritative = true, true
	if q := m.Questions[0]; q.Type == dnsmessage.TypeA {
		m.Answers = []dnsmessage.Resource{{Header: dnsmessage.ResourceHeader{Name: q.Name, Class: q.Class}, Body: &dnsmessage.AResource{A: ip}}}
	}
	if reply, err := m.Pack(); err == nil {
		_, _ = conn.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(reply))), reply...))
	}
}

func TestLoneReadOfAFrozenServerEndsByTimeoutContextOrClose(t *testing.T) {
	t.Parallel()
	onBoth(t, func(t *testing.T, k kind, s *servers.Server) {
		// The client's own timeout is longer than the test's patience.
		url := k.url(s.Addr()) + map[string]string{"redis": "?read_timeout=1h", "memcached": "?timeout=1h"}[k.name]
		fleet := Fleet(t, 3, at(url))
		for _, c := range fleet {
			Holds(t, c, "key", "")
		}
		s.Freeze()
		ctx, cancel := context.WithCancel(t.Context())
		get := func(ctx context.Context, c *Cache) *Call {
			return Go(func() error { _, _, err := c.Get(ctx, "key"); return err })
		}
		cancelled, closed := get(ctx, fleet[0]), get(t.Context(), fleet[1])
		require.NoError(t, fleet[2].SetDefaults(cached.Timeout(50*time.Millisecond)))
		get(t.Context(), fleet[2]).Ends(t, cached.ErrTimeout)
		cancel()
		cancelled.Ends(t, context.Canceled)
		require.NoError(t, fleet[1].Close())
		closed.Ends(t, cached.ErrClosed)
	})
}
