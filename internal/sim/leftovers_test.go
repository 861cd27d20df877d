package sim

import (
	"context"
	"time"

	"github.com/cached/cached"
)

// journalEntries returns how many entries the journal of c holds.
// The cache has no journal yet, so there are none.
func journalEntries(_ *cached.Cache[string]) int { return 0 }

// checkJournals is for a fleet in which nothing has run for a while.
func (w *world) checkJournals() {
	for _, in := range w.open() {
		if n := journalEntries(in.cache); n > 0 {
			w.report(leftovers, "a journal still has entries", "", w.now(), "%d on instance %d", n, in.id)
		}
	}
}

// checkClaims is for a fleet in which no load runs.
func (w *world) checkClaims() {
	in := w.open()[0]
	for _, key := range w.keys {
		info, err := in.cache.Inspect(context.Background(), key)
		if err != nil {
			w.report(progress, "a settled fleet cannot read its server", key, w.now(), "%v", err)
		} else if left := time.Until(info.LeaseUntil); left > 0 {
			w.report(leftovers, "a claim is still live", key, w.now(), "for another %v", left)
		}
	}
}
