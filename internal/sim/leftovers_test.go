package sim

import (
	"cmp"
	"context"
	"reflect"
	"time"

	"github.com/cached/cached"
	"github.com/cached/cached/internal/journal"
)

// journalOf reaches into c, since no user has a reason to see its journal.
func journalOf(c *cached.Cache[string]) *journal.Journal {
	return (*journal.Journal)(reflect.ValueOf(c).Elem().FieldByName("core").FieldByName("journal").UnsafePointer())
}

// checkJournals is for a fleet in which nothing has run for a while. Tags are remembered for
// up to twice the life of a copy, which it waits out unless that would take an hour of heartbeats.
func (w *world) checkJournals() {
	life := cmp.Or(w.opts.Near.For, 10*time.Second) + w.opts.StandbyFor
	waits := life < time.Minute && len(w.allTags()) > 0
	if waits {
		time.Sleep(2 * life)
	}
	for _, in := range w.open() {
		if keys, tags := journalOf(in.cache).Len(); keys > 0 || (waits && tags > 0) {
			const format = "%d keys and %d tags on instance %d"
			w.report(leftovers, "a journal still has entries", "", w.now(), format, keys, tags, in.id)
		}
	}
}

// checkClaims is for a fleet in which no load runs. A claim whose tag was invalidated is void: nobody waits for it.
func (w *world) checkClaims() {
	in := w.open()[0]
	for _, key := range w.keys {
		info, err := in.cache.Inspect(context.Background(), key)
		if err != nil {
			w.report(progress, "a settled fleet cannot read its server", key, w.now(), "%v", err)
		} else if left := time.Until(info.LeaseUntil); left > 0 && info.State != cached.EntryInvalidated {
			w.report(leftovers, "a claim is still live", key, w.now(), "for another %v", left)
		}
	}
}
