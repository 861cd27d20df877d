// Package guard stands between a cache and its backend. It bounds each
// operation in time, skips servers that keep failing, merges simultaneous reads,
// and is the one place that detects a backend's optional capabilities.
package guard

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/crew"
	"github.com/cached/cached/internal/extras"
	"github.com/cached/cached/internal/fault"
)

// Op says how to run one operation.
type Op struct {
	Timeout time.Duration // 0 = none
	Insist  bool          // try even a server that is taken to be down
	Primary bool          // read from the master, even if the client reads from replicas
}

// Swap is one compare-and-swap of many. Its fields are the arguments of [backend.Swapper.Swap].
type Swap = extras.Swap

// Swapped is the outcome of a Swap.
type Swapped = extras.Swapped

// Hooks connect a guard to its cache.
type Hooks struct {
	Timeout func() time.Duration // what a server must answer within to count as back; 0 = probeTimeout
	Down    func(server string, cause error)
	Up      func(server string)
}

// Guard is safe for concurrent use.
type Guard struct {
	backend     backend.Backend
	getter      backend.MultiGetter
	setter      backend.MultiSetter
	swapper     backend.Swapper
	locator     backend.Locator
	deleter     backend.PrefixDeleter
	broadcaster backend.Broadcaster
	extras      extras.Set

	outage  atomic.Uint64 // recoveries in the high half, open breakers in the low
	hooks   Hooks
	servers sync.Map // by name, of *server
	life    context.Context
	end     context.CancelFunc
	crew    *crew.Crew
}

// New returns a guard of b whose goroutines belong to workers.
func New(b backend.Backend, workers *crew.Crew, hooks Hooks) *Guard {
	g := &Guard{backend: b, hooks: hooks, crew: workers, extras: extras.Of(b)}
	g.getter, _ = b.(backend.MultiGetter)
	g.setter, _ = b.(backend.MultiSetter)
	g.swapper, _ = b.(backend.Swapper)
	g.locator, _ = b.(backend.Locator)
	g.deleter, _ = b.(backend.PrefixDeleter)
	g.broadcaster, _ = b.(backend.Broadcaster)
	g.life, g.end = context.WithCancel(context.Background())
	return g
}

// Close ends every operation, now and later, with ErrClosed. It leaves the backend open.
func (g *Guard) Close() { g.end() }

// CanSwap reports whether Swap may be called.
func (g *Guard) CanSwap() bool { return g.swapper != nil }

// CanDeletePrefix reports whether DeletePrefix may be called.
func (g *Guard) CanDeletePrefix() bool { return g.deleter != nil }

// CanBroadcast reports whether Publish and Subscribe may be called.
func (g *Guard) CanBroadcast() bool { return g.broadcaster != nil }

// Pipelines reports whether SetMany and DeleteMany take one trip per server.
func (g *Guard) Pipelines() bool { return g.setter != nil }

// PipelinesSwaps reports whether SwapMany takes one trip per server.
func (g *Guard) PipelinesSwaps() bool { return g.extras.SwapMany != nil }

// ReadsReplicas reports whether a read without Op.Primary may come from a replica.
func (g *Guard) ReadsReplicas() bool { return g.extras.GetPrimary != nil }

// Database returns the number of the Redis database. It is "" on other
// backends, and for a client that does not show its number.
func (g *Guard) Database() string { return g.extras.Database }

// Outage returns how many times a breaker has closed, and whether any is open. It takes no lock.
func (g *Guard) Outage() (recoveries uint64, down bool) {
	both := g.outage.Load()
	return both >> 32, both<<32 != 0
}

// Get reads key, in company if reads to its server are already on the wire.
func (g *Guard) Get(ctx context.Context, key string, op Op) backend.Result {
	s := g.serverOf(key)
	if err := s.admit(key, op); err != nil {
		return backend.Result{Err: err}
	}
	if g.getter != nil && s.mayMerge() && (!op.Primary || !g.ReadsReplicas()) {
		return s.mergedGet(ctx, key, op.Timeout)
	}
	return s.read(ctx, []string{key}, op)[0]
}

// GetMany reads keys in one trip per server, where the backend can.
func (g *Guard) GetMany(ctx context.Context, keys []string, op Op) []backend.Result {
	if len(keys) == 1 {
		return []backend.Result{g.Get(ctx, keys[0], op)}
	}
	return scatter(g, keys, g.getter != nil, func(key string) string { return key },
		func(s *server, keys []string) []backend.Result {
			if err := s.admit(keys[0], op); err != nil {
				return failedReads(len(keys), err)
			}
			return s.read(ctx, keys, op)
		})
}

// SetMany writes items in one trip per server, where the backend can.
func (g *Guard) SetMany(ctx context.Context, items []backend.Item, op Op) []error {
	return scatter(g, items, g.setter != nil, func(item backend.Item) string { return item.Key },
		func(s *server, items []backend.Item) []error {
			errs, err := write(ctx, s, items[0].Key, op, func(ctx context.Context) ([]error, error) {
				if len(items) == 1 {
					return nil, g.backend.Set(ctx, items[0].Key, items[0].Value, items[0].TTL)
				}
				errs := g.setter.SetMany(ctx, items)
				return errs, sharedError(len(items), func(i int) error { return errs[i] })
			})
			if errs == nil {
				return slices.Repeat([]error{err}, len(items))
			}
			for i := range errs {
				errs[i] = typed(errs[i])
			}
			return errs
		})
}

// Delete removes key.
func (g *Guard) Delete(ctx context.Context, key string, op Op) error {
	_, err := write(ctx, g.serverOf(key), key, op, func(ctx context.Context) (bool, error) {
		return true, g.backend.Delete(ctx, key)
	})
	return err
}

// DeleteMany removes keys in one trip per server, where the backend can.
func (g *Guard) DeleteMany(ctx context.Context, keys []string, op Op) []error {
	if len(keys) == 1 || g.setter == nil {
		errs := make([]error, len(keys))
		crew.Each(len(keys), func(i int) { errs[i] = g.Delete(ctx, keys[i], op) })
		return errs
	}
	items := make([]backend.Item, len(keys))
	for i, key := range keys {
		items[i] = backend.Item{Key: key, TTL: -1}
	}
	return g.SetMany(ctx, items, op)
}

// SwapMany makes swaps in one trip per server where the backend can, and else several at a time.
func (g *Guard) SwapMany(ctx context.Context, swaps []Swap, op Op) []Swapped {
	return scatter(g, swaps, g.PipelinesSwaps(), func(swap Swap) string { return swap.Key },
		func(s *server, swaps []Swap) []Swapped {
			if len(swaps) == 1 {
				ok, err := g.Swap(ctx, swaps[0].Item, swaps[0].Old, op)
				return []Swapped{{OK: ok, Err: err}}
			}
			outcomes, err := write(ctx, s, swaps[0].Key, op, func(ctx context.Context) ([]Swapped, error) {
				outcomes := g.extras.SwapMany(ctx, swaps)
				return outcomes, sharedError(len(swaps), func(i int) error { return outcomes[i].Err })
			})
			if outcomes == nil {
				return slices.Repeat([]Swapped{{Err: err}}, len(swaps))
			}
			for i := range outcomes {
				outcomes[i].Err = typed(outcomes[i].Err)
			}
			return outcomes
		})
}

// Swap is [backend.Swapper.Swap].
func (g *Guard) Swap(ctx context.Context, item backend.Item, old []byte, op Op) (bool, error) {
	return write(ctx, g.serverOf(item.Key), item.Key, op, func(ctx context.Context) (bool, error) {
		return g.swapper.Swap(ctx, item.Key, old, item.Value, item.TTL)
	})
}

// DeletePrefix is [backend.PrefixDeleter.DeletePrefix].
func (g *Guard) DeletePrefix(ctx context.Context, prefix string, tripTimeout time.Duration) error {
	return g.anywhere(ctx, 0, func(ctx context.Context) error { return g.deleter.DeletePrefix(ctx, prefix, tripTimeout) })
}

// Publish is [backend.Broadcaster.Publish].
func (g *Guard) Publish(ctx context.Context, channel, message string, timeout time.Duration) error {
	return g.anywhere(ctx, timeout, func(ctx context.Context) error { return g.broadcaster.Publish(ctx, channel, message) })
}

// Subscribe is [backend.Broadcaster.Subscribe].
func (g *Guard) Subscribe(ctx context.Context, channel string, receive func(string), alive func()) error {
	return g.broadcaster.Subscribe(ctx, channel, receive, alive)
}

// anywhere runs an operation that belongs to no one server, and so to no breaker.
func (g *Guard) anywhere(ctx context.Context, timeout time.Duration, call func(context.Context) error) error {
	_, err := run(ctx, g.newTrip(ctx, nil, "", writing), clock.Now().Deadline(timeout), func(ctx context.Context) (bool, error) {
		return true, call(ctx)
	})
	return err
}

func write[T any](ctx context.Context, s *server, key string, op Op, call func(context.Context) (T, error)) (T, error) {
	if err := s.admit(key, op); err != nil {
		var zero T
		return zero, err
	}
	return run(ctx, s.guard.newTrip(ctx, s, key, writing), clock.Now().Deadline(op.Timeout), call)
}

// scatter passes inputs to send in groups, one for each server if grouped and
// else one for each input, and returns the outputs in the order of the inputs.
func scatter[In, Out any](g *Guard, inputs []In, grouped bool, keyOf func(In) string, send func(*server, []In) []Out) []Out {
	type group struct {
		server *server
		inputs []In
		at     []int
	}
	var groups []*group
	byServer := map[*server]*group{}
	for i, input := range inputs {
		s := g.serverOf(keyOf(input))
		if byServer[s] == nil || !grouped {
			byServer[s] = &group{server: s}
			groups = append(groups, byServer[s])
		}
		to := byServer[s]
		to.inputs, to.at = append(to.inputs, input), append(to.at, i)
	}
	outputs := make([]Out, len(inputs))
	crew.Each(len(groups), func(n int) {
		for j, output := range send(groups[n].server, groups[n].inputs) {
			outputs[groups[n].at[j]] = output
		}
	})
	return outputs
}

// sharedError returns the first of n errors if none is nil. A server that served any key is up.
func sharedError(n int, errAt func(i int) error) error {
	for i := range n {
		if errAt(i) == nil {
			return nil
		}
	}
	return errAt(0)
}

// typed makes a client's own timeout an ErrTimeout.
func typed(err error) error {
	if err == nil || errors.Is(err, fault.ErrTimeout) {
		return err
	}
	if timeout, ok := errors.AsType[net.Error](err); ok && timeout.Timeout() {
		return fmt.Errorf("%w: %w", fault.ErrTimeout, err)
	}
	return err
}
