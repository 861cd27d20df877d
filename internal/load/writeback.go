package load

import (
	"cmp"
	"errors"
	"slices"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/event"
	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/parallel"
	"github.com/cached/cached/internal/store"
)

// mayStore reports whether r's result may be stored: it is its flight's first answer, and no removal of its
// key or of a tag has ended or begun since it last read the key. After a mark it is stored as stale.
//
// That is the rule, but the write can still fail. The store asks the journal again once the key's turn
// has come. With Lease the server refuses the swap after another process's write. And
// a result is not sent if the versions of its tags are unknown, or if it needs a Lease and has none.
func (r *run) mayStore() bool {
	f, s := r.flight, r.product.settings
	return r == f.winner && !f.storesNoMore && !s.NoStore && r.need != nothing && r.key.Since(s.Tags) < journal.Removed
}

// change returns what stores r's result, and false if the server is as it should be already.
func (r *run) change() (_ store.Change, needed bool) {
	p := &r.product
	c := store.Change{Key: r.key, Entry: p.entry, Over: r.read.Stored(), KeepsOthers: true, Effect: journal.Reloaded}
	if p.tagErr != nil || p.lagUnknown {
		c.Err = store.ErrLocal
	}
	if p.entry != nil && p.entry.Kind == store.HasValue {
		return c, true
	}
	// With no value to store, an older one must go as surely as after an Unset.
	now := clock.Now()
	shared := r.read.Stored() != nil && r.read.Stored().Shared
	hidden := c.Err != nil && r.read.Stored() != nil // from this reader only, and nothing will be sent in its place
	hasOlder := shared || hidden || r.read.Entry.Kept(now) || r.read.Behind.Kept(now)
	if hasOlder || r.read.Err != nil {
		c.Effect = journal.Removed
		c.Expendable = !hasOlder
	}
	return c, p.entry != nil || r.read.Entry != nil || r.read.Err != nil
}

// writeBack stores the results that may be stored, and then settles their runs:
// were a key freed first, a late caller would load it again.
func (j *job) writeBack(runs []*run) {
	if j.sharing == alone {
		settle(runs)
		return
	}
	changes := make([]store.Change, 0, len(runs))
	for i, r := range runs {
		r.lock()
		if c, needed := r.change(); needed && r.mayStore() {
			if n := len(changes); n < i { // Those that are being stored go first, in the order of changes.
				runs[n], runs[i] = r, runs[n]
			}
			changes = append(changes, c)
		} else {
			r.storesNothing()
		}
		r.unlock()
	}
	start := j.engine.Events.Start()
	j.fleet().write(j, runs, changes)
	for i, r := range runs {
		var err error
		if i < len(changes) {
			err = changes[i].Err
		}
		j.reportWriteBack(r, start, cmp.Or(r.product.refusal, err))
		replaced := err == nil || errors.Is(err, store.ErrConflict) // by this result, or by another write
		r.lock()
		switch {
		case i >= len(changes), errors.Is(err, store.ErrSuperseded):
		case r.product.builtOnStale:
			r.pause()
		case r.product.refusal == nil && (replaced || r.read.From == store.FromStandby):
			j.engine.pauses.lift(r.key.Name())
		default:
			r.pause()
		}
		r.flight.settle(r)
		r.unlock()
	}
}

func (r *run) storesNothing() {
	r.pause()
	if f := r.flight; r == f.winner && !f.storesNoMore {
		f.storesNoMore = true // Later callers need not wait while it releases its lease.
		f.line.advance()
	}
}

func (j *job) reportWriteBack(r *run, start clock.Time, err error) {
	switch events := j.engine.Events; {
	case err == nil:
	case store.Refused(err):
		events.Failed(j.values, start, err)
		events.Emit(j.values, event.RefusedValue, start, err)
		events.WarnKey("a loaded value cannot be stored", r.key.Name(), "error", err)
	case errors.Is(err, store.ErrConflict), errors.Is(err, store.ErrLocal), errors.Is(err, store.ErrSuperseded):
	default:
		events.Swallowed(j.values, "write-back", r.key.Name(), start, err)
	}
}

// inParts calls do with the parts of runs, a few at a time, so that no key waits for a whole large batch.
func (j *job) inParts(runs []*run, do func(*job, []*run)) {
	if len(runs) <= j.engine.PartSize {
		do(j, runs)
		return
	}
	parts := slices.Collect(slices.Chunk(runs, j.engine.PartSize))
	parallel.EachAtMost(j.engine.Parts, len(parts), func(i int) { do(j, parts[i]) })
}
