package store

import (
	"context"
	"runtime"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/guard"
	"github.com/cached/cached/internal/parallel"
)

// perCore is the fewest entries whose decoding is worth waking another core for.
const perCore = 32

// Remote keeps entries in a backend that holds bytes.
type Remote[V any] struct {
	format Format[V]
	guard  *guard.Guard
	prefix string
}

// NewRemote returns the store of the named cache in g's backend.
func NewRemote[V any](name string, g *guard.Guard, format Format[V]) *Remote[V] {
	return &Remote[V]{format: format, guard: g, prefix: name + ":"}
}

// Peek has nothing at hand.
func (*Remote[V]) Peek(string, []string) (*Entry[V], clock.Time, Origin) { return nil, 0, FromBackend }

// Get implements Entries.
func (s *Remote[V]) Get(ctx context.Context, key string, op Op) Read[V] {
	return s.read(s.guard.Get(ctx, s.prefix+key, op.Guard()))
}

// GetMany implements Entries.
func (s *Remote[V]) GetMany(ctx context.Context, keys []string, op Op) []Read[V] {
	reads, _ := s.GetWith(ctx, keys, "", nil, op)
	return reads
}

// GetWith is GetMany, and in the same trip reads other keys, which have a prefix of their own.
func (s *Remote[V]) GetWith(ctx context.Context, keys []string, prefix string, others []string, op Op) ([]Read[V], []backend.Result) {
	whole := make([]string, 0, len(keys)+len(others))
	results := s.guard.GetMany(ctx, AppendPrefixed(AppendPrefixed(whole, s.prefix, keys), prefix, others), op.Guard())
	reads := make([]Read[V], len(keys))
	onIdleCores(len(keys), func(i int) { reads[i] = s.read(results[i]) })
	return reads, results[len(keys):]
}

// onIdleCores is for decoding and encoding, which take most of a large batch's time.
func onIdleCores(n int, f func(i int)) {
	if n >= 2*perCore {
		parallel.EachAtMost(min(n/perCore, runtime.GOMAXPROCS(0)), n, f)
		return
	}
	for i := range n {
		f(i)
	}
}

func (s *Remote[V]) read(result backend.Result) Read[V] {
	if result.Err != nil || !result.Found {
		return Read[V]{Err: result.Err}
	}
	wall := clock.ReadWall()
	e, err := s.format.decode(result.Value, wall)
	return Read[V]{Entry: e, At: wall.Now(), Err: err}
}

// Write implements Entries.
func (s *Remote[V]) Write(ctx context.Context, changes []Change[V], op Op) {
	items := make([]backend.Item, len(changes))
	onIdleCores(len(changes), func(i int) { items[i], changes[i].Err = s.item(&changes[i]) })
	var (
		sets    batch[backend.Item]
		deletes batch[string]
		swaps   batch[guard.Swap]
		marks   batch[string]
	)
	for i, c := range changes {
		switch {
		case c.Err != nil:
		case c.Mode == MarkStale:
			marks.add(i, items[i].Key)
		case c.Mode != Put && c.Over == nil:
			swaps.add(i, guard.Swap{Item: items[i]})
		case c.Mode != Put:
			swaps.add(i, guard.Swap{Item: items[i], Old: c.Over.raw})
		case c.Entry == nil:
			deletes.add(i, items[i].Key)
		default:
			sets.add(i, items[i])
		}
	}
	if sets.at != nil {
		for n, err := range s.guard.SetMany(ctx, sets.ops, op.Guard()) {
			changes[sets.at[n]].Err = err
		}
	}
	if deletes.at != nil {
		for n, err := range s.guard.DeleteMany(ctx, deletes.ops, op.Guard()) {
			changes[deletes.at[n]].Err = err
		}
	}
	if swaps.at != nil {
		for n, swapped := range s.guard.SwapMany(ctx, swaps.ops, op.Guard()) {
			if changes[swaps.at[n]].Err = swapped.Err; swapped.Err == nil && !swapped.OK {
				changes[swaps.at[n]].Err = ErrConflict
			}
		}
	}
	for tries := 0; marks.at != nil && tries < MaxSwaps; tries++ {
		marks = s.markStale(ctx, marks, changes, op)
	}
}

// markStale works on the bytes, so it reaches entries of any type or version. It returns those to try again.
func (s *Remote[V]) markStale(ctx context.Context, marks batch[string], changes []Change[V], op Op) (lost batch[string]) {
	var swaps batch[guard.Swap]
	op.Direct = true
	for n, old := range s.guard.GetMany(ctx, marks.ops, op.Guard()) {
		if changes[marks.at[n]].Err = old.Err; old.Found {
			swap := guard.Swap{Item: backend.Item{Key: marks.ops[n]}, Old: append([]byte{}, old.Value...)}
			swap.Value, swap.TTL = s.format.markStale(old.Value)
			swaps.add(marks.at[n], swap)
		}
	}
	for n, swapped := range s.guard.SwapMany(ctx, swaps.ops, op.Guard()) {
		if changes[swaps.at[n]].Err = swapped.Err; swapped.Err == nil && !swapped.OK {
			changes[swaps.at[n]].Err = ErrConflict
			lost.add(swaps.at[n], swaps.ops[n].Key)
		}
	}
	return lost
}

// batch is the operations of one kind in a write, and the changes that they are for.
type batch[T any] struct {
	ops []T
	at  []int
}

func (b *batch[T]) add(i int, op T) { b.ops, b.at = append(b.ops, op), append(b.at, i) }

// item returns what the backend stores for a change. A removal has no value.
func (s *Remote[V]) item(c *Change[V]) (item backend.Item, err error) {
	item.Key = s.prefix + c.Key
	if c.Mode == Local {
		return item, ErrLocal
	} else if c.Entry == nil {
		return item, nil
	}
	item.TTL = ttlUntil(c.Entry.Deadline())
	if item.Value, err = s.format.encode(c.Entry); c.Mode == SwapClaim {
		c.Entry.raw = item.Value // Only its writer has the entry yet, and the next swap starts from it.
	}
	return item, err
}

// Clear implements Entries.
func (s *Remote[V]) Clear(ctx context.Context, op Op) error {
	return s.guard.DeletePrefix(ctx, s.prefix, op.Timeout)
}
