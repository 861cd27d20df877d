package load

import (
	"cmp"
	"errors"
	"slices"

	"github.com/cached/cached/internal/event"
	"github.com/cached/cached/internal/parallel"
	"github.com/cached/cached/internal/store"
)

// inParts calls do with the parts of runs, several at a time, so that no key waits for a whole large batch.
func (j *job[V]) inParts(runs []*run[V], do func(*job[V], []*run[V])) {
	if len(runs) <= j.engine.PartSize {
		do(j, runs)
		return
	}
	parts := slices.Collect(slices.Chunk(runs, j.engine.PartSize))
	parallel.Each(len(parts), func(i int) { do(j, parts[i]) })
}

// writeBack stores the results that may be stored, and then settles their runs:
// were a key freed first, a late caller would load it again.
func (j *job[V]) writeBack(runs []*run[V]) {
	if j.alone {
		j.settle(runs)
		return
	}
	var (
		changes = j.call.change[:0]
		n       int // runs[:n] are being stored, in the order of changes
	)
	if len(j.runs) > 1 {
		changes = make([]store.Change[V], 0, len(runs))
	}
	for i, r := range runs {
		f := r.flight
		f.shard.Lock()
		needed := r.entry != nil || r.read.Entry != nil || r.read.Err != nil
		if r.storable && needed && f.beginStore(r) {
			runs[n], runs[i], n = r, runs[n], n+1
			if changes = append(changes, store.Change[V]{Key: f.key, Entry: r.entry}); r.tagErr != nil {
				changes[n-1].Mode = store.Local
			}
		}
		if r == f.winner && r.timedOut() {
			f.beat() // Later callers do not wait for a server that has just timed out.
			f.promote()
		}
		f.shard.Unlock()
	}
	start := j.engine.Events.Start()
	j.fleet.write(j, runs, changes)
	for i, r := range runs {
		err := r.refusal
		if i < n {
			err = cmp.Or(err, changes[i].Err)
		}
		stored := i < n && (err == nil || errors.Is(err, store.ErrConflict))
		if store.Refused(err) {
			j.engine.Events.Failed(j.values, start, err)
			j.engine.Events.Emit(j.values, event.RefusedValue, start, err)
			j.engine.Events.WarnKey("a loaded value cannot be stored", r.flight.key, "error", err)
		} else if err != nil && !stored && !errors.Is(err, store.ErrLocal) {
			j.engine.Events.Swallowed(j.values, "write-back", r.flight.key, start, err)
		}
		r.flight.shard.Lock()
		if stored || (i < n && r.read.From == store.FromStandby) {
			j.engine.pauses.lift(r.flight.hash)
		} else {
			r.pause()
		}
		r.flight.settle(r)
		r.flight.shard.Unlock()
	}
}
