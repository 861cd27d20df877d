package ordered

import (
	"context"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/store"
)

// lateFor is how long a value whose write went unanswered may still land, on top of a later write.
// A lost packet is sent again even after its socket has been closed.
const lateFor = 30 * time.Second

// distrust has the key watched for c's value, if that may land late.
func (s *Store) distrust(c *store.Change) {
	if c.Late == 0 {
		return
	}
	if c.Key.Distrust(c.Late, clock.Now().Add(lateFor)) {
		s.repeats.late.start()
	} else {
		s.Events.Warn("too many writes have timed out to watch for: one that lands late may stay until it expires")
	}
}

// catchLate makes the removal of a key or a tag pending if a read has found a distrusted value there.
func (s *Store) catchLate(name journal.Watch, identity uint64) {
	if identity != 0 && name.Found(identity) {
		s.repeats.pending.start()
	}
}

// lookForLate reads the keys and tags whose values may land late, and reports whether there were any.
func (s *Store) lookForLate(ctx context.Context) bool {
	keys, tags := s.Journal.AllDistrusted()
	defer journal.CloseAll(keys)
	defer journal.CloseAll(tags)
	op := store.Op{Timeout: s.repeats.timeout(), Direct: true}
	s.GetMany(ctx, keys, op)
	for i, identity := range s.Identify(ctx, tags, op) {
		s.catchLate(tags[i], identity)
	}
	return len(keys)+len(tags) > 0
}
