package integration

import (
	"context"
	"crypto/rand"
	"sync"
	"testing"
	"time"

	"github.com/cached/cached"
	"github.com/cached/cached/integration/servers"
	. "github.com/cached/cached/internal/cachetest"
	"github.com/cached/cached/redis"
)

func TestHistories(t *testing.T) {
	onBoth(t, func(t *testing.T, k kind, s *servers.Server) {
		Matrix(t, func(t *testing.T, opts cached.Options, tags bool) {
			opts.Backend = open(t, k.url(s.Addr()))
			w := Workload{Fleet: Fleet(t, 1, opts), Ordered: true, Tags: tags, Clear: k.name == "redis", MaxLoads: opts.MaxLoads}
			CheckHistory(t, w)

			if b, ok := opts.Backend.(*redis.Backend); ok {
				opts.Backend = &delivering{Backend: b}
			} else if opts.Near.MaxEntries > 0 {
				opts.Near.For, w.Lag = 3*time.Millisecond, 3*time.Millisecond
			}
			if w.Ordered = opts.Lease > 0; w.Ordered || tags {
				w.Fleet = Fleet(t, 3, opts)
				CheckHistory(t, w)
			}
		})
	})
}

// delivering makes Publish wait until each subscriber has had the message from
// the server. A write then returns only once its evictions are made, and the
// history needs no allowance for their time on the wire.
type delivering struct {
	*redis.Backend
	subscribers sync.Map // of *subscriber
}

type subscriber struct {
	markers sync.Map // by marker, a channel to close when it arrives
	gone    chan struct{}
}

func (d *delivering) Subscribe(ctx context.Context, channel string, receive func(string), alive func()) error {
	s := &subscriber{gone: make(chan struct{})}
	defer close(s.gone)
	return d.Backend.Subscribe(ctx, channel, func(message string) {
		if message[0] != '#' {
			receive(message)
		} else if arrived, ok := s.markers.LoadAndDelete(message); ok {
			close(arrived.(chan struct{}))
		}
	}, func() {
		d.subscribers.Store(s, true)
		alive()
	})
}

func (d *delivering) Publish(ctx context.Context, channel, message string) error {
	if err := d.Backend.Publish(ctx, channel, message); err != nil {
		return err
	}
	marker, waits := "#"+rand.Text(), map[*subscriber]chan struct{}{}
	for key := range d.subscribers.Range {
		s := key.(*subscriber)
		waits[s] = make(chan struct{})
		s.markers.Store(marker, waits[s])
	}
	if err := d.Backend.Publish(ctx, channel, marker); err != nil {
		return err
	}
	for s, arrived := range waits {
		select {
		case <-arrived:
		case <-s.gone:
		}
	}
	return nil
}
