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

// catchLate makes the key's removal pending if a read has found a distrusted value.
func (s *Store) catchLate(key journal.Watch, r *store.Read) {
	if r.Identity != 0 && key.Found(r.Identity) {
		s.repeats.pending.start()
	}
}

// lookForLate reads the keys whose values may land late, and reports whether there were any.
func (s *Store) lookForLate(ctx context.Context) bool {
	keys := s.Journal.AllDistrusted()
	defer journal.CloseAll(keys)
	s.GetMany(ctx, keys, store.Op{Timeout: s.repeats.timeout(), Direct: true})
	return len(keys) > 0
}
