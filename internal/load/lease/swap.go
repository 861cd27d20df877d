package lease

import (
	"context"
	"errors"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/store"
)

var errLapsed = errors.New("the claim lapsed before the result was stored: raise Lease")

// Store makes each change by a swap under the claim beside it, which fails with store.ErrConflict
// if another write has removed the claim. A change whose claim is not Holding fails with store.ErrLocal.
func (k *Keeper) Store(ctx context.Context, claims []*Claim, changes []store.Change, op store.Op) {
	var (
		unsent []store.Change
		leases = make([]*lease, len(claims))
		lapsed = make([]bool, len(claims))
	)
	for i, c := range claims {
		if c.Standing != Holding || changes[i].Err != nil {
			changes[i].Err = store.ErrLocal
			unsent = append(unsent, changes[i])
			continue
		}
		e := c.lease.lastSeen()
		leases[i] = c.lease
		lapsed[i] = e != nil && !e.Claimed(clock.Now())
		changes[i].Mode = store.Swap
	}
	k.store.Write(ctx, unsent, op)
	k.swap(ctx, leases, changes, op, func(i int, claimed *store.Entry) *store.Entry {
		if claimed.Claim.Marked {
			return changes[i].Entry.Marked()
		}
		return changes[i].Entry
	})
	for i, c := range claims {
		switch err := changes[i].Err; {
		case lapsed[i] && errors.Is(err, store.ErrConflict):
			changes[i].Err = errLapsed
		case errors.Is(err, fault.ErrTimeout):
			c.Abandon() // No caller waits for that server twice.
		}
	}
}

// Release gives up the leases of claims, and waits for one try at that.
func (k *Keeper) Release(ctx context.Context, claims []*Claim, op store.Op) {
	var (
		leases  []*lease
		changes []store.Change
	)
	for _, c := range claims {
		if l := c.leave(); l != nil {
			leases = append(leases, l)
			changes = append(changes, store.Change{Key: c.Key, Mode: store.SwapClaim})
		}
	}
	unclaimed := func(_ int, e *store.Entry) *store.Entry { return e.WithClaim(store.Claim{}, nil) }
	k.swap(ctx, leases, changes, op, unclaimed)
	for _, l := range leases {
		l.schedule()
	}
}

// swap replaces each lease's entry with the next one, unless its claim has been removed. It never falls back
// to a plain write, which could undo another's Set. It leaves alone the changes that have an Err.
func (k *Keeper) swap(ctx context.Context, leases []*lease, changes []store.Change, op store.Op,
	next func(i int, claimed *store.Entry) *store.Entry,
) {
	var todo []int
	for i := range changes {
		if changes[i].Err == nil {
			changes[i].Err = store.ErrConflict
			todo = append(todo, i)
		}
	}
	for tries := 0; len(todo) > 0 && tries < store.MaxSwaps; tries++ {
		var (
			swaps []store.Change
			at    []int
		)
		for _, i := range todo {
			if e := leases[i].lastSeen(); e != nil {
				swap := changes[i]
				swap.Entry = next(i, e)
				swap.Over = e
				swap.Err = nil
				swaps = append(swaps, swap)
				at = append(at, i)
			}
		}
		k.store.Write(ctx, swaps, op)
		todo = todo[:0]
		for n, i := range at {
			changes[i].Err = swaps[n].Err
			switch swap := &swaps[n]; {
			case errors.Is(swap.Err, store.ErrConflict):
				todo = append(todo, i)
			case swap.Err == nil:
				leases[i].saw(swap.Entry)
			case swap.RemovedInstead:
				leases[i].saw(nil)
			}
		}
		todo = k.reread(ctx, leases, changes, todo, op)
	}
}

// reread follows the swaps that were lost, since a renewal or a mark may be all
// that happened. It returns those of them whose entries it could read.
func (k *Keeper) reread(ctx context.Context, leases []*lease, changes []store.Change, lost []int, op store.Op) []int {
	if len(lost) == 0 {
		return nil
	}
	keys := make([]journal.Watch, len(lost))
	for n, i := range lost {
		keys[n] = changes[i].Key.From(k.journal.Now())
	}
	var known []int
	for n, r := range k.store.GetMany(ctx, keys, store.Op{Timeout: op.Timeout, Direct: true}) {
		if i := lost[n]; r.Unreachable() {
			changes[i].Err = r.Err
		} else {
			leases[i].saw(r.Stored())
			known = append(known, i)
		}
	}
	return known
}
