package ordered

import (
	"context"
	"hash/maphash"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/store"
	"github.com/cached/cached/internal/wire"
)

// lateFor is how long a value whose write went unanswered may still land, on top of a later write.
// A lost packet is sent again even after its socket has been closed.
const lateFor = 30 * time.Second

var seed = maphash.MakeSeed()

// identify tells one written value from another, whatever claims and marks it has had since.
func identify(raw []byte) uint64 {
	w, _ := wire.Decode(raw) // What cannot be decoded is nothing that was sent.
	return maphash.Bytes(seed, w.Value) ^ maphash.Comparable(seed, [2]int64{w.Written, w.Took})
}

// distrust has the key watched for c's value, if that may land late. A swap that is late just fails.
func (s *Store) distrust(c *store.Change) {
	if c.Mode != store.Put || c.Raw == nil || !store.Unanswered(c.Err) {
		return
	}
	if c.Key.Distrust(identify(c.Raw), clock.Now().Add(lateFor)) {
		s.repeats.late.start()
	} else {
		s.Events.Warn("too many writes have timed out to watch for: one that lands late may stay until it expires")
	}
}

// catchLate makes the key's removal pending if a read has found a distrusted value.
func (s *Store) catchLate(key journal.Watch, r *store.Read) {
	if r.Raw != nil && key.Distrusts() && key.Found(identify(r.Raw)) {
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
