// Package guard stands between a cache and its backend. It bounds each operation
// in time, skips servers that keep failing, merges small operations and splits
// large ones, and is the one place that detects a backend's optional capabilities.
package guard

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/ownbackend"
	"github.com/cached/cached/internal/parallel"
)

// patience stands in for the timeout of a cache that has none, where a server must be judged.
const patience = time.Second

// Op says how to run one operation.
type Op struct {
	Timeout time.Duration // 0 = none
	Insist  bool          // try even a server that is taken to be down
	Primary bool          // read from the master, even if the client reads from replicas
}

// Hooks connect a guard to its cache.
type Hooks struct {
	Timeout func() time.Duration // the cache's own: what a healthy server answers within; 0 = none
	Down    func(server string, cause error)
	Up      func(server string)
	Advise  func(advice string) // is called once at most
	// Witness starts a key that the guard keeps on each server, and that nobody else uses.
	// If it is empty there are none, and Health tells only of the breaker.
	Witness string
}

// Guard is safe for concurrent use.
type Guard struct {
	backend     backend.Backend
	getter      backend.MultiGetter
	setter      backend.MultiSetter
	swapper     backend.Swapper
	locator     backend.Locator
	deleter     backend.PrefixDeleter
	lister      backend.KeyLister
	broadcaster backend.Broadcaster
	extras      ownbackend.Set

	reads, primaryReads *kind[string, backend.Result]
	writes              *kind[ownbackend.Write, Swapped]

	hooks   Hooks
	servers sync.Map // by name, of *server
	advised atomic.Bool
	sizes   sizes
	pulse   pulse
	life    context.Context
	end     context.CancelFunc
	workers *parallel.Group
}

// New returns a guard of b whose goroutines belong to workers.
func New(b backend.Backend, workers *parallel.Group, hooks Hooks) *Guard {
	g := &Guard{backend: b, hooks: hooks, workers: workers, extras: ownbackend.Of(b)}
	g.getter, _ = b.(backend.MultiGetter)
	g.setter, _ = b.(backend.MultiSetter)
	g.swapper, _ = b.(backend.Swapper)
	g.locator, _ = b.(backend.Locator)
	g.deleter, _ = b.(backend.PrefixDeleter)
	g.lister, _ = b.(backend.KeyLister)
	g.broadcaster, _ = b.(backend.Broadcaster)
	g.reads = g.readKind()
	g.primaryReads = g.primaryReadKind()
	g.writes = g.writeKind()
	g.life, g.end = context.WithCancel(context.Background())
	return g
}

// Close ends every operation, now and later, with ErrClosed. It leaves the backend open.
func (g *Guard) Close() {
	g.end()
	g.pulse.stop()
	for _, known := range g.servers.Range {
		s := known.(*server) //nolint:forcetypeassert // Nothing else is stored.
		s.reads.flush()
		s.primaryReads.flush()
		s.writes.flush()
	}
}

// CanSwap reports whether Swap and SwapMany may be called.
func (g *Guard) CanSwap() bool { return g.swapper != nil }

// CanDeletePrefix reports whether DeletePrefix may be called.
func (g *Guard) CanDeletePrefix() bool { return g.deleter != nil }

// CanBroadcast reports whether Publish and Subscribe may be called.
func (g *Guard) CanBroadcast() bool { return g.broadcaster != nil }

// Pipelines reports whether SetMany and DeleteMany take one trip per server.
func (g *Guard) Pipelines() bool { return g.setter != nil }

// PipelinesSwaps reports whether SwapMany takes one trip per server.
func (g *Guard) PipelinesSwaps() bool { return g.extras.WriteMany != nil }

// ReadsReplicas reports whether a read without Op.Primary may come from a replica.
func (g *Guard) ReadsReplicas() bool { return g.extras.GetPrimary != nil }

// Database returns the number of the Redis database. It is "" on other
// backends, and for a client that does not show its number.
func (g *Guard) Database() string { return g.extras.Database }

// DeletePrefix is [backend.PrefixDeleter.DeletePrefix].
func (g *Guard) DeletePrefix(ctx context.Context, prefix string, tripTimeout time.Duration) error {
	return g.anywhere(ctx, 0, func(ctx context.Context) error {
		return g.deleter.DeletePrefix(ctx, prefix, tripTimeout)
	})
}

// ListKeys is [backend.KeyLister.ListKeys], and fails with errors.ErrUnsupported on a backend that lacks that.
func (g *Guard) ListKeys(ctx context.Context, prefix string, tripTimeout time.Duration) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		if g.lister == nil {
			yield("", fmt.Errorf("the backend cannot list its keys: %w", errors.ErrUnsupported))
			return
		}
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(g.life, cancel)()
		for key, err := range g.lister.ListKeys(ctx, prefix, tripTimeout) {
			if !yield(key, typed(err)) {
				return
			}
		}
	}
}

// Publish is [backend.Broadcaster.Publish].
func (g *Guard) Publish(ctx context.Context, channel, message string, timeout time.Duration) error {
	return g.anywhere(ctx, timeout, func(ctx context.Context) error {
		return g.broadcaster.Publish(ctx, channel, message)
	})
}

// Subscribe is [backend.Broadcaster.Subscribe].
func (g *Guard) Subscribe(ctx context.Context, channel string, receive func(string), alive func()) error {
	return g.broadcaster.Subscribe(ctx, channel, receive, alive)
}

// anywhere runs an operation that belongs to no one server, and so to no breaker.
func (g *Guard) anywhere(ctx context.Context, timeout time.Duration, call func(context.Context) error) error {
	l := limitOf(timeout)
	_, err := run(ctx, g.newTrip(ctx, attempt{purpose: writing}, l), l, func(ctx context.Context) (bool, error) {
		return true, call(ctx)
	})
	return err
}

// allowance is how long a server may take before its silence is a failure.
func (g *Guard) allowance() time.Duration { return cmp.Or(g.hooks.Timeout(), patience) }
