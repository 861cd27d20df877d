package load

import (
	"hash/maphash"
	"slices"
	"sync"
	"sync/atomic"
)

var seed = maphash.MakeSeed()

// table holds what is under way for each key. Keys in different shards share no lock.
type table[V any] struct {
	shards   [256]shard[V]
	clearing atomic.Int32 // calls of Clear under way
}

// shard's lock guards its slots, their flights, and those flights' runs and waiters.
type shard[V any] struct {
	sync.Mutex
	slots map[string]slot[V]
	grown bool // a map never shrinks, so one that has been large is dropped once it is empty

	now     atomic.Uint64 // orders the shard's events
	written lastTimes     // by Set and its like
	stored  lastTimes     // by a load
}

// slot is what is under way for one key.
type slot[V any] struct {
	flight *flight[V]   // the one that callers may join
	beaten []*flight[V] // those that still run, but only for the callers that they have
	writes int          // of Set and its like
	writer *flight[V]   // the one whose write-back is on the wire
}

// Mark is a moment in the life of one key.
type Mark struct {
	hash  uint64
	at    uint64
	since *invalidation
}

// Mark returns the present moment, which a caller takes before it reads key.
func (e *Engine[V]) Mark(key string) Mark {
	hash := maphash.String(seed, key)
	return Mark{hash, e.table.shard(hash).now.Load(), e.invalidations.last.Load()}
}

func (t *table[V]) shard(hash uint64) *shard[V] { return &t.shards[hash%uint64(len(t.shards))] }

// lastTimes has when something last happened to each group of a shard's keys.
type lastTimes [14]atomic.Uint64

func (t *lastTimes) of(hash uint64) *atomic.Uint64 { return &t[hash>>32%uint64(len(t))] }

func (t *lastTimes) note(hash, now uint64) { t.of(hash).Store(now) }

// since reports whether it may have happened to m's key after m.
func (t *lastTimes) since(m Mark) bool { return t.of(m.hash).Load() > m.at }

func (s *shard[V]) putLocked(key string, to slot[V]) {
	if to.flight == nil && len(to.beaten) == 0 && to.writes == 0 && to.writer == nil {
		if delete(s.slots, key); s.grown && len(s.slots) == 0 {
			s.slots, s.grown = nil, false
		}
		return
	}
	if s.slots == nil {
		s.slots = map[string]slot[V]{}
	}
	s.slots[key] = to
	s.grown = s.grown || len(s.slots) > 8
}

// beat closes the slot's flight to later callers, and keeps its result from being stored.
func (s *slot[V]) beat() {
	if s.flight != nil {
		s.flight.state = beaten
		s.flight, s.beaten = nil, append(s.beaten, s.flight)
	}
}

// written is beat after a write. It spares a flight whose callers still wait for a batch to gather,
// or for room: that will read the key again before it loads, and they would lose their turn.
func (s *slot[V]) written() {
	if f := s.flight; f != nil && slices.ContainsFunc(f.runs, func(r *run[V]) bool {
		return !r.job.waiting() || (r.waiter == nil && f.queue.Len() == 0)
	}) {
		s.beat()
	}
}

// each calls visit with each shard, locked.
func (t *table[V]) each(visit func(*shard[V])) {
	for i := range t.shards {
		t.shards[i].Lock()
		visit(&t.shards[i])
		t.shards[i].Unlock()
	}
}

// jobs returns each job that has a run, once.
func (t *table[V]) jobs() (jobs []*job[V]) {
	seen := map[*job[V]]bool{}
	t.each(func(s *shard[V]) {
		for _, slot := range s.slots {
			for _, f := range append(slices.Clip(slot.beaten), slot.flight) {
				for i := 0; f != nil && i < len(f.runs); i++ {
					if j := f.runs[i].job; !seen[j] {
						seen[j], jobs = true, append(jobs, j)
					}
				}
			}
		}
	})
	return jobs
}
