package tags

import (
	"context"
	"errors"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/guard"
	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/store"
	"github.com/cached/cached/internal/wire"
)

// edit returns the version that the record of the i-th name should have, and whether that is a change.
type edit func(i int, v version, found bool) (next version, change bool)

// update edits records, and returns their tags as they then are, with an error or nil for each.
// It swaps, because a plain write could undo an invalidation, or invalidate a rival's entry.
func (b *Book) update(ctx context.Context, names []string, op store.Op, edit edit) ([]wire.Tag, []error) {
	if b.Table != nil {
		// Only a pause of the process could make memory late.
		ctx = context.Background()
		op.Timeout = 0
	}
	tags := store.Unversioned(names)
	errs := make([]error, len(names))
	todo := make([]int, len(names))
	for i := range todo {
		todo[i] = i
	}
	for tries := 0; len(todo) > 0 && tries < store.MaxSwaps; tries++ {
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
			rec := records.get(names[i])
			tags[i].Version = rec.text
			errs[i] = rec.err
			if rec.err != nil {
				continue
			}
			v := rec.version()
			b.checkDate(names[i], v)
			if next, change := edit(i, v, rec.found); change {
				swaps = append(swaps, b.swapOf(names[i], rec, next))
				at = append(at, i)
			}
		}
		todo = todo[:0]
		for n, swapped := range b.swap(ctx, swaps, op.Guard()) {
			switch i := at[n]; {
			case swapped.OK:
				tags[i].Version = string(swaps[n].Value)
			case swapped.Err == nil:
				errs[i] = store.ErrConflict
				todo = append(todo, i)
			case !onlyExtends(swaps[n]):
				errs[i] = swapped.Err
			}
		}
		op.Direct = true
	}
	return tags, errs
}

func (b *Book) swapOf(name string, old record, next version) guard.Swap {
	if old.found {
		return guard.Swap{Item: b.item(name, next), Old: []byte(old.text)}
	}
	if b.Journal.TagsPending(b.Journal.Now(), name) == journal.Removed {
		next.invalidated = nowMilli() // The server refused the record of that invalidation.
	}
	return guard.Swap{Item: b.item(name, next)}
}

// onlyExtends reports whether the record is still good as it is if the swap fails.
func onlyExtends(swap guard.Swap) bool {
	return swap.Old != nil && parseVersion(string(swap.Old)).marked == parseVersion(string(swap.Value)).marked
}

// onlyCreates reports whether the swap makes a record where there is none, and marks nothing.
func onlyCreates(swap guard.Swap) bool {
	return swap.Old == nil && parseVersion(string(swap.Value)).marked == 0
}

// swap is guard.SwapMany, but can make a record on a backend that cannot swap.
func (b *Book) swap(ctx context.Context, swaps []guard.Swap, op guard.Op) []guard.Swapped {
	results := make([]guard.Swapped, len(swaps))
	if len(swaps) > 0 && b.Guard.CanSwap() {
		results = b.Guard.SwapMany(ctx, swaps, op)
	}
	for i, swap := range swaps {
		if !b.Guard.CanSwap() {
			results[i].Err = errors.ErrUnsupported
		}
		if errors.Is(results[i].Err, errors.ErrUnsupported) && onlyCreates(swap) {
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
	if rival := b.Guard.Get(ctx, item.Key, op); rival.Found || rival.Err != nil {
		return guard.Swapped{Err: rival.Err}
	}
	err := b.Guard.SetMany(ctx, []backend.Item{item}, op)[0]
	return guard.Swapped{OK: err == nil, Err: err}
}
