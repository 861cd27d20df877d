package guard_test

import (
	"context"
	"net"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/guard"
	"github.com/cached/cached/internal/ownbackend"
	"github.com/cached/cached/internal/spareclient"
)

// withSpare is piped with a spare, whose trips are listed as "a spare's key".
type withSpare struct {
	piped
	spareclient.Offer
}

func init() {
	ownbackend.Register(func(w *withSpare) ownbackend.Set { return ownbackend.Set{WriteMany: w.write} })
}

// spare is a client that only Close can get out of a trip.
type spare struct {
	*shards
	open context.Context
	end  context.CancelFunc
}

func (s spare) Set(_ context.Context, key string, _ []byte, _ time.Duration) error {
	if s.trip(s.open, "a spare's "+key) != nil {
		return net.ErrClosed
	}
	return nil
}

func (s spare) Close() error {
	s.end()
	return nil
}

func spared(t *testing.T, latency time.Duration, run func(*testing.T, *guard.Guard, *shards)) {
	guardedAs(t, latency, func(s *shards) backend.Backend {
		client := spareclient.New(func() backend.Backend {
			open, end := context.WithCancel(s.life)
			return spare{s, open, end}
		})
		context.AfterFunc(s.life, client.Close)
		w := &withSpare{piped: piped{s}}
		w.Offer = spareclient.NewOffer(w, func(string) *spareclient.Client { return client })
		return w
	}, run)
}

func TestLoneWriteTakesTheSpareAndTheNextGoesBesideIt(t *testing.T) {
	spared(t, 100*time.Microsecond, func(t *testing.T, g *guard.Guard, s *shards) {
		start := time.Now()
		first := write(t.Context(), g, "a1", "v", op)
		second := write(t.Context(), g, "a2", "v", op)
		first.Ends(t, nil)
		second.Ends(t, nil)
		assert.Equal(t, 100*time.Microsecond, time.Since(start))
		s.set(func() { assert.Equal(t, [][]string{{"a spare's a1"}, {"a2=v"}}, s.trips) })
	})
}

func TestWriteOnTheSpareEndsWithItsCallerItsTimeoutOrTheGuard(t *testing.T) {
	for _, want := range []error{context.Canceled, fault.ErrTimeout, fault.ErrClosed} {
		spared(t, time.Hour, func(t *testing.T, g *guard.Guard, s *shards) {
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			start := time.Now()
			call := write(ctx, g, "a", "v", op)
			s.set(func() { assert.Equal(t, [][]string{{"a spare's a"}}, s.trips) })
			end := map[error]func(){context.Canceled: cancel, fault.ErrTimeout: func() {}, fault.ErrClosed: g.Close}
			end[want]()
			call.Ends(t, want)
			assert.LessOrEqual(t, time.Since(start), op.Timeout)
		})
	}
}
