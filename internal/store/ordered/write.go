package ordered

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/cached/cached/internal/event"
	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/store"
)

// target is what a write goes to: the entries, or the records of tags.
type target struct {
	prefix string
	write  func(store.Store, context.Context, []store.Change, store.Op)
}

// Write implements store.Entries.
func (s *Store) Write(ctx context.Context, changes []store.Change, op store.Op) {
	if len(changes) > 0 && changes[0].Mode == store.SwapClaim {
		s.Store.Write(ctx, changes, op) // A claim changes no value, and its swap fails after any other write.
		return
	}
	s.write(ctx, target{s.Prefix, store.Store.Write}, changes, op)
}

// Invalidate implements store.Store.
func (s *Store) Invalidate(ctx context.Context, changes []store.Change, op store.Op) {
	s.write(ctx, target{s.TagPrefix, store.Store.Invalidate}, changes, op)
}

// write takes turns for one trip's keys at a time, so that no other write waits for a whole large batch.
func (s *Store) write(ctx context.Context, to target, changes []store.Change, op store.Op) {
	if s.Guard == nil {
		ctx, op.Timeout = context.Background(), 0
	}
	if s.Guard == nil || len(changes) <= 1 {
		s.writePart(ctx, to, changes, op, nil)
		return
	}
	key := func(i int) string { return to.prefix + changes[i].Key.Name() }
	s.Guard.InParts(len(changes), key, func(at []int, silence error) (failure error) {
		onSome(changes, at, func(part []store.Change) {
			s.writePart(ctx, to, part, op, silence)
			failure = part[0].Err
		})
		return failure
	})
}

// writePart sends each change when its turn comes, unless skip is set. They then fail with that.
func (s *Store) writePart(ctx context.Context, to target, changes []store.Change, op store.Op, skip error) {
	writes := make([]journal.Write, len(changes))
	for i := range changes {
		c := &changes[i]
		writes[i] = journal.Write{Watch: c.Key, Change: c.Effect, By: op.By, Expendable: c.Expendable}
	}
	unsent := journal.TakeTurns(ctx, op.Timeout, writes, func(ready []int) {
		for _, i := range ready {
			changes[i].Err = cmp.Or(revise(&changes[i], op.By), changes[i].Err, skip, ctx.Err())
		}
		s.send(ctx, to, changes, ready, op)
		for _, i := range ready {
			s.end(ctx, &writes[i], &changes[i])
		}
	})
	for _, i := range unsent {
		changes[i].Err = cmp.Or(ctx.Err(), fault.ErrTimeout)
		s.end(ctx, &writes[i], &changes[i])
	}
}

// revise fits a change to what has happened while it waited. It runs in the key's turn, so no write can slip in
// between this and the change. It returns ErrSuperseded if there is nothing left to write.
func revise(c *store.Change, by journal.Author) error {
	switch by {
	case journal.ByLoad:
		switch c.Key.Since(c.Entry.TagNames()) {
		case journal.Removed:
			return store.ErrSuperseded
		case journal.Marked:
			c.Entry = c.Entry.Marked()
		default:
		}
		pending := c.Key.Pending() // This write is to do that work too.
		c.KeepsOthers = c.KeepsOthers && pending != journal.Removed
		c.MarksOthers = pending == journal.Marked
	case journal.ByRepeat:
		if c.Key.StillPending() != c.Effect {
			return store.ErrSuperseded
		}
	case journal.ByUser:
	}
	return nil
}

// send makes those of the ready changes that have no error yet. Where that leaves an older value
// which must not stay, and the server is there to be asked, it removes the key instead.
func (s *Store) send(ctx context.Context, to target, changes []store.Change, ready []int, op store.Op) {
	sent := filter(changes, ready, func(c *store.Change) bool { return c.Err == nil })
	onSome(changes, sent, func(part []store.Change) { to.write(s.Store, ctx, part, op) })
	for _, i := range sent {
		s.distrust(&changes[i])
	}
	onSome(changes, filter(changes, ready, leavesOlderValue), func(part []store.Change) {
		removals := make([]store.Change, len(part))
		for i := range part {
			removals[i] = store.Removal(part[i].Key, journal.Removed)
		}
		to.write(s.Store, ctx, removals, op)
		for i := range part {
			part[i].Effect = journal.Removed
			part[i].RemovedInstead = removals[i].Err == nil
		}
	})
}

func leavesOlderValue(c *store.Change) bool {
	switch err := c.Err; {
	case err == nil, errors.Is(err, store.ErrSuperseded):
		return false
	case store.Refused(err):
		return true
	case c.Effect != journal.Removed:
		return false
	case c.Entry == nil && c.Mode == store.Put:
		return errors.Is(err, store.ErrLocal) // Otherwise the removal is what has just failed.
	default:
		return !store.Unanswered(err) && !errors.Is(err, fault.ErrUnavailable) && !errors.Is(err, store.ErrConflict)
	}
}

// end tells the journal how a change went. A removal or a mark that failed is pending from
// here on: reads are corrected by it, and it is repeated until it lands.
func (s *Store) end(ctx context.Context, w *journal.Write, c *store.Change) {
	outcome := journal.Failed
	switch {
	case c.Err == nil, c.RemovedInstead:
		outcome = journal.Landed
	case errors.Is(c.Err, store.ErrSuperseded), c.Mode == store.Swap && errors.Is(c.Err, store.ErrConflict):
		outcome = journal.Withdrawn
	case c.Mode == store.MarkStale && errors.Is(c.Err, errors.ErrUnsupported):
		outcome = journal.Withdrawn
	}
	if w.By == journal.ByLoad {
		w.Change = c.Effect
	}
	c.Receipt = w.End(outcome)
	switch {
	case c.Receipt.Covered:
		c.Err = nil
	case c.Receipt.Overflow:
		s.Events.Emit(ctx, event.DroppedRepeat, s.Events.Start(), c.Err)
		s.Events.Warn("too many failed writes to repeat: older values may be served until they expire", "error", c.Err)
	case outcome == journal.Failed && c.Effect >= journal.Marked:
		s.repeats.pending.start()
	}
}

// filter returns those of the indexes whose changes are wanted.
func filter(changes []store.Change, at []int, wanted func(*store.Change) bool) []int {
	unwanted := func(i int) bool { return !wanted(&changes[i]) }
	if !slices.ContainsFunc(at, unwanted) {
		return at
	}
	var kept []int
	for _, i := range at {
		if !unwanted(i) {
			kept = append(kept, i)
		}
	}
	return kept
}

// onSome calls do with the changes at some indexes, if there are any, and keeps what it does to them.
func onSome(changes []store.Change, at []int, do func([]store.Change)) {
	if len(at) == 0 {
		return
	}
	if first := at[0]; at[len(at)-1]-first == len(at)-1 {
		do(changes[first : first+len(at)])
		return
	}
	part := make([]store.Change, len(at))
	for n, i := range at {
		part[n] = changes[i]
	}
	do(part)
	for n, i := range at {
		changes[i] = part[n]
	}
}
