package tags

import (
	"context"
	"errors"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/guard"
	"github.com/cached/cached/internal/store"
	"github.com/cached/cached/internal/wire"
)

// edit returns the version that the record of the i-th name should have, and whether that is a change.
type edit func(i int, v version, found bool) (next version, change bool)

// update edits records, and returns their tags as they then are. It swaps,
// because a plain write could undo an invalidation, or invalidate a rival's entry.
func (b *Book) update(ctx context.Context, names []string, op store.Op, edit edit) ([]wire.Tag, error) {
	tags, todo := store.Unversioned(names), make([]int, len(names))
	for i := range todo {
		todo[i] = i
	}
	for range store.MaxSwaps {
		records := records{Book: b}
		for _, i := range todo {
			records.want(names[i])
		}
		records.fetch(ctx, op)
		var (
			swaps []guard.Swap
			at    []int
		)
		for _, i := range todo {
			rec, v := records.get(names[i]), version{}
			if rec.err != nil {
				return nil, rec.err
			} else if rec.found {
				v = parseVersion(rec.text)
			}
			tags[i].Version = rec.text
			if next, change := edit(i, v, rec.found); change {
				swap := guard.Swap{Item: b.item(names[i], b.unrecorded.amend(names[i], next))}
				if rec.found {
					swap.Old = []byte(rec.text)
				}
				swaps, at = append(swaps, swap), append(at, i)
			}
		}
		todo, op.Direct = todo[:0], true
		for n, swapped := range b.swap(ctx, swaps, op.Guard()) {
			switch i, old := at[n], parseVersion(string(swaps[n].Old)); {
			case swapped.OK:
				tags[i].Version = string(swaps[n].Value)
			case swapped.Err == nil:
				todo = append(todo, i)
			case swaps[n].Old == nil || old.marked != parseVersion(string(swaps[n].Value)).marked:
				return nil, swapped.Err
			} // A record that could not be extended is still good as it is.
		}
		if len(todo) == 0 {
			return tags, nil
		}
	}
	return nil, store.ErrConflict
}

// swap is guard.SwapMany, but can make a record on a backend that cannot swap.
func (b *Book) swap(ctx context.Context, swaps []guard.Swap, op guard.Op) []guard.Swapped {
	results := make([]guard.Swapped, len(swaps))
	if len(swaps) > 0 && b.guard.CanSwap() {
		results = b.guard.SwapMany(ctx, swaps, op)
	}
	for i, swap := range swaps {
		if !b.guard.CanSwap() {
			results[i].Err = errors.ErrUnsupported
		}
		if errors.Is(results[i].Err, errors.ErrUnsupported) && swap.Old == nil && parseVersion(string(swap.Value)).marked == 0 {
			results[i] = b.create(ctx, swap.Item, op)
		}
	}
	return results
}

// create is atomic within this process. A rival in another can cost an entry, but never keep one.
func (b *Book) create(ctx context.Context, item backend.Item, op guard.Op) guard.Swapped {
	select {
	case b.making <- struct{}{}:
		defer func() { <-b.making }()
	case <-ctx.Done():
		return guard.Swapped{Err: ctx.Err()}
	}
	if rival := b.guard.Get(ctx, item.Key, op); rival.Found || rival.Err != nil {
		return guard.Swapped{Err: rival.Err}
	}
	err := b.guard.SetMany(ctx, []backend.Item{item}, op)[0]
	return guard.Swapped{OK: err == nil, Err: err}
}
