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
	if c == nil || len(c.runs) != 1 || c.job.sharing != shared {
		return nil
	}
	j := c.job
	old := c.runs[0].previous()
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
	c.sources.mu.Lock()
	defer c.sources.mu.Unlock()
	c.sources.previous = old
	return own
}

// keepTags gives r's result the tags of old, which its producer has had from Previous. Only
// a different value with tags of its own goes without, or a key's tags would grow for ever.
func (r *run) keepTags(old, produced *store.Entry) {
	if old == nil || len(old.Tags) == 0 {
		return
	}
	produced.Extras = r.job.engine.Plain
	if r.hasLateTags() && !r.job.engine.Equal(old, produced) {
		return
	}
	s := *r.product.settings
	s.Tags = Distinct(s.Tags, old.TagNames())
	r.product.settings = &s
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
