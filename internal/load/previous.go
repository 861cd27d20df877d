package load

import (
	"context"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/store"
)

// Previous returns the entry that the producer whose context is ctx is to replace,
// if it is for one key, and that has a value which nobody has removed. Otherwise it returns nil.
func Previous(ctx context.Context) *store.Entry {
	c := callOf(ctx)
	if c == nil || len(c.runs) != 1 {
		return nil
	}
	j, old := c.job, c.runs[0].previous()
	if old == nil {
		return nil
	}
	// Only the server knows what other processes have invalidated since the read.
	if len(old.Tags)+len(j.Tags) > 0 && !j.engine.Store.Verify(ctx, old, j.briefOp()).Entry.Kept(clock.Now()) {
		return nil
	}
	own, err := j.engine.Isolate(old)
	if err != nil {
		return nil
	}
	return own
}

func (r *run) previous() *store.Entry {
	r.lock()
	defer r.unlock()
	old := r.read.Entry
	if r.retired || r.flight.storesNoMore || !old.Kept(clock.Now()) {
		return nil
	}
	if r.key.EndedSince(old.TagNames(), r.job.Tags) == journal.Removed {
		return nil
	}
	return old
}
