package guard

import (
	"context"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/ownbackend"
)

// Swap is one compare-and-swap of many. Its fields are the arguments of [backend.Swapper.Swap].
type Swap struct {
	backend.Item
	Old []byte
}

// Swapped is the outcome of a Swap.
type Swapped = ownbackend.Written

// SetMany writes items in one trip per server, where the backend can. Very many go in parts.
//
// On Redis a single write of any kind goes in company if others are on the wire.
func (g *Guard) SetMany(ctx context.Context, items []backend.Item, op Op) []error {
	if len(items) == 1 {
		return []error{g.write(ctx, ownbackend.Write{Item: items[0]}, op).Err}
	}
	writes := convert(items, func(item backend.Item) ownbackend.Write { return ownbackend.Write{Item: item} })
	return errorsOf(g.writes.scatter(ctx, g, writes, g.Pipelines(), op))
}

// Delete removes key.
func (g *Guard) Delete(ctx context.Context, key string, op Op) error {
	return g.write(ctx, deletion(key), op).Err
}

// DeleteMany removes keys in one trip per server, where the backend can.
func (g *Guard) DeleteMany(ctx context.Context, keys []string, op Op) []error {
	return errorsOf(g.writes.scatter(ctx, g, convert(keys, deletion), g.Pipelines(), op))
}

// Swap is [backend.Swapper.Swap].
func (g *Guard) Swap(ctx context.Context, item backend.Item, old []byte, op Op) (bool, error) {
	swapped := g.write(ctx, Swap{item, old}.write(), op)
	return swapped.OK, swapped.Err
}

// SwapMany makes swaps in one trip per server where the backend can, and else several at a time.
func (g *Guard) SwapMany(ctx context.Context, swaps []Swap, op Op) []Swapped {
	return g.writes.scatter(ctx, g, convert(swaps, Swap.write), g.PipelinesSwaps(), op)
}

func (g *Guard) write(ctx context.Context, w ownbackend.Write, op Op) Swapped {
	var written [1]Swapped
	g.writes.do(ctx, g.serverOf(w.Key), []ownbackend.Write{w}, written[:], op)
	return written[0]
}

func (g *Guard) writeKind() *kind[ownbackend.Write, Swapped] {
	k := &kind[ownbackend.Write, Swapped]{
		purpose:   writing,
		key:       func(w ownbackend.Write) string { return w.Key },
		size:      func(w ownbackend.Write) int { return len(w.Value) + len(w.Old) },
		err:       func(w *Swapped) *error { return &w.Err },
		call:      g.store,
		usesSpare: true,
	}
	if g.hooks.Witness != "" {
		k.done = (*server).wrote
	}
	// A MultiSetter does not promise what becomes of a key that is given twice, so it gets no merged writes.
	if g.extras.WriteMany != nil {
		k.queue = func(s *server) *queue[ownbackend.Write, Swapped] { return &s.writes }
	}
	return k
}

// store makes writes on b. Only a single one is ever given a spare's client.
func (g *Guard) store(ctx context.Context, b backend.Backend, writes []ownbackend.Write) []Swapped {
	for _, w := range writes {
		g.sizes.note(w.Key, len(w.Value))
	}
	var one Swapped
	switch w := writes[0]; {
	case len(writes) > 1 && g.extras.WriteMany != nil:
		return g.extras.WriteMany(ctx, writes)
	case len(writes) > 1:
		errs := g.setter.SetMany(ctx, convert(writes, func(w ownbackend.Write) backend.Item { return w.Item }))
		return convert(errs, func(err error) Swapped { return Swapped{Err: err} })
	case w.Verb == ownbackend.Swap:
		swapper := b.(backend.Swapper) //nolint:forcetypeassert // See CanSwap.
		one.OK, one.Err = swapper.Swap(ctx, w.Key, w.Old, w.Value, w.TTL)
	case w.Verb == ownbackend.Delete:
		one.Err = b.Delete(ctx, w.Key)
	default:
		one.Err = b.Set(ctx, w.Key, w.Value, w.TTL)
	}
	return []Swapped{one}
}

func (s Swap) write() ownbackend.Write {
	return ownbackend.Write{Verb: ownbackend.Swap, Item: s.Item, Old: s.Old}
}

func deletion(key string) ownbackend.Write {
	return ownbackend.Write{Verb: ownbackend.Delete, Item: backend.Item{Key: key, TTL: -1}}
}

func errorsOf(written []Swapped) []error {
	return convert(written, func(w Swapped) error { return w.Err })
}

func convert[From, To any](from []From, f func(From) To) []To {
	to := make([]To, len(from))
	for i := range from {
		to[i] = f(from[i])
	}
	return to
}
