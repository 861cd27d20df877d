package store

import (
	"bytes"
	"cmp"
	"context"
	"iter"
	"runtime"
	"strings"
	"time"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/event"
	"github.com/cached/cached/internal/guard"
	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/parallel"
	"github.com/cached/cached/internal/wire"
)

// perCore is the fewest entries whose decoding is worth waking another core for.
const perCore = 32

// Remote keeps entries in a backend that holds bytes.
type Remote struct {
	format Format
	guard  *guard.Guard
	log    *event.Log
	prefix string
}

// NewRemote returns the store of a cache in g's backend.
func NewRemote(names wire.Names, g *guard.Guard, log *event.Log, format Format) *Remote {
	return &Remote{format: format, guard: g, log: log, prefix: names.Entries()}
}

// Peek has nothing at hand.
func (*Remote) Peek(string, []string) (*Entry, clock.Time, Origin) { return nil, 0, FromBackend }

// Get implements Entries.
func (s *Remote) Get(ctx context.Context, key journal.Watch, op Op) Read {
	return s.read(key, s.guard.Get(ctx, s.prefix+key.Name(), op.Guard()))
}

// GetMany implements Entries.
func (s *Remote) GetMany(ctx context.Context, keys []journal.Watch, op Op) []Read {
	reads, _ := s.GetWith(ctx, keys, nil, op)
	return reads
}

// GetWith is GetMany, and in the same trip reads other keys of the backend.
func (s *Remote) GetWith(ctx context.Context, keys []journal.Watch, others []string, op Op) ([]Read, []backend.Result) {
	whole := make([]string, 0, len(keys)+len(others))
	for _, key := range keys {
		whole = append(whole, s.prefix+key.Name())
	}
	results := s.guard.GetMany(ctx, append(whole, others...), op.Guard())
	reads := make([]Read, len(keys))
	onIdleCores(len(keys), func(i int) { reads[i] = s.read(keys[i], results[i]) })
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

func (s *Remote) read(key journal.Watch, result backend.Result) Read {
	if result.Err != nil || !result.Found {
		return Read{Err: result.Err}
	}
	wall := clock.ReadWall()
	e, err := s.format.decode(result.Value, wall)
	r := Read{Entry: e, At: wall.Now(), Err: err}
	if e.Written > r.At {
		WarnOfSkew(s.log, key.Name(), time.Duration(e.Written-r.At))
	}
	if key.Distrusts() {
		r.Identity = s.format.identity(result.Value)
	}
	return r
}

// Write implements Entries.
func (s *Remote) Write(ctx context.Context, changes []Change, op Op) {
	items := make([]backend.Item, len(changes))
	for i := range changes {
		changes[i].KeepsOthers = changes[i].KeepsOthers && s.guard.CanSwap()
	}
	onIdleCores(len(changes), func(i int) { items[i], changes[i].Err = s.item(&changes[i]) })
	var (
		sets    batch[backend.Item]
		deletes batch[string]
		swaps   batch[guard.Swap]
		marks   batch[string]
		merges  batch[string]
	)
	for i := range changes {
		switch c := &changes[i]; {
		case c.Err != nil:
		case c.Mode == MarkStale:
			marks.add(i, items[i].Key)
		case c.Mode != Put && c.Over == nil:
			swaps.add(i, guard.Swap{Item: items[i]})
		case c.Mode != Put:
			swaps.add(i, guard.Swap{Item: items[i], Old: c.Over.raw})
		case c.Entry == nil:
			deletes.add(i, items[i].Key)
		case c.KeepsOthers && c.Over != nil && c.Over.raw != nil:
			merges.add(i, items[i].Key)
		default:
			sets.add(i, items[i])
		}
	}
	if merges.at != nil {
		s.merge(ctx, merges, changes, &sets, op)
	}
	if sets.at != nil {
		for n, err := range s.guard.SetMany(ctx, sets.ops, op.Guard()) {
			changes[sets.at[n]].Err = err
			if Unanswered(err) { // A swap that is late just fails.
				changes[sets.at[n]].Late = s.format.identity(sets.ops[n].Value)
			}
		}
	}
	if deletes.at != nil {
		for n, err := range s.guard.DeleteMany(ctx, deletes.ops, op.Guard()) {
			changes[deletes.at[n]].Err = err
		}
	}
	if swaps.at != nil {
		s.swap(ctx, swaps, changes, op)
	}
	for tries := 0; marks.at != nil && tries < MaxSwaps; tries++ {
		marks = s.markStale(ctx, marks, changes, op)
	}
}

// swap returns the keys whose swaps found something else.
func (s *Remote) swap(ctx context.Context, swaps batch[guard.Swap], changes []Change, op Op) (lost batch[string]) {
	for n, swapped := range s.guard.SwapMany(ctx, swaps.ops, op.Guard()) {
		c := &changes[swaps.at[n]]
		c.Err = swapped.Err
		if swapped.Err == nil && !swapped.OK {
			c.Err = ErrConflict
			lost.add(swaps.at[n], swaps.ops[n].Key)
		}
	}
	return lost
}

// merge stores loads' results beside the variants that their keys hold now, since those that the loads read may have
// been removed meanwhile. Only a swap can do that safely. Where it fails, the result is added to sets, to stand alone.
func (s *Remote) merge(ctx context.Context, merges batch[string], changes []Change, sets *batch[backend.Item], op Op) {
	var swaps batch[guard.Swap]
	op.Direct = true
	for n, old := range s.guard.GetMany(ctx, merges.ops, op.Guard()) {
		i := merges.at[n]
		c := changes[i]
		c.Over = NewPlaceholder(Extras{raw: old.Value})
		item, err := s.item(&c)
		changes[i].Err = cmp.Or(old.Err, err)
		if changes[i].Err == nil {
			swaps.add(i, guard.Swap{Item: item, Old: old.Value})
		}
	}
	s.swap(ctx, swaps, changes, op)
	for _, i := range swaps.at {
		if c := &changes[i]; c.Err != nil && !Unanswered(c.Err) {
			c.KeepsOthers = false
			item, _ := s.item(c) // It has been encoded before.
			sets.add(i, item)
		}
	}
}

// markStale works on the bytes, so it reaches entries of any type or version. It returns those to try again.
func (s *Remote) markStale(ctx context.Context, marks batch[string], changes []Change, op Op) (lost batch[string]) {
	var swaps batch[guard.Swap]
	op.Direct = true
	for n, old := range s.guard.GetMany(ctx, marks.ops, op.Guard()) {
		changes[marks.at[n]].Err = old.Err
		if !old.Found {
			continue
		}
		swap := guard.Swap{Item: backend.Item{Key: marks.ops[n]}, Old: append([]byte{}, old.Value...)}
		value, deadline := s.format.markStale(old.Value)
		swap.Value = value
		swap.TTL = ttlUntil(deadline)
		// Most marks of a key that is marked without pause change nothing, and so cost its load no swap.
		if swap.Value == nil || !bytes.Equal(swap.Value, swap.Old) {
			swaps.add(marks.at[n], swap)
		}
	}
	return s.swap(ctx, swaps, changes, op)
}

// batch is the operations of one kind in a write, and the changes that they are for.
type batch[T any] struct {
	ops []T
	at  []int
}

func (b *batch[T]) add(i int, op T) {
	b.ops = append(b.ops, op)
	b.at = append(b.at, i)
}

// item returns what the backend stores for a change. A removal has no value.
func (s *Remote) item(c *Change) (item backend.Item, err error) {
	item.Key = s.prefix + c.Key.Name()
	value, deadline, err := s.format.encode(c)
	if value != nil {
		item.Value = value
		item.TTL = ttlUntil(deadline)
	}
	if c.Mode == SwapClaim && c.Entry != nil {
		c.Entry.raw = value // Only its writer has the entry yet, and the next swap starts from it.
	}
	return item, err
}

// Clear implements Entries.
func (s *Remote) Clear(ctx context.Context, op Op) error {
	return s.guard.DeletePrefix(ctx, s.prefix, op.Timeout)
}

// Keys implements Entries.
func (s *Remote) Keys(ctx context.Context, prefix string, op Op) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		for key, err := range s.guard.ListKeys(ctx, s.prefix+prefix, op.Timeout) {
			if !yield(strings.TrimPrefix(key, s.prefix), err) {
				return
			}
		}
	}
}
