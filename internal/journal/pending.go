package journal

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/cached/cached/internal/clock"
)

// Each list of failures holds this many names, or this many bytes of them.
const (
	maxListed      = 50_000
	maxListedBytes = 16 << 20
)

// failures counts the records, of keys or of tags, that failed writes keep in the journal.
type failures struct {
	removals, expendable, late budget

	pending    atomic.Int64  // records with a pending change
	lastLanded atomic.Uint64 // the Moment at which one last landed
}

// budget is the room on one list.
type budget struct {
	mu           sync.Mutex
	names, bytes int
}

func (b *budget) take(name string) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.names == maxListed || b.bytes+len(name) > maxListedBytes {
		return false
	}
	b.names++
	b.bytes += len(name)
	return true
}

func (b *budget) give(name string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.names--
	b.bytes -= len(name)
}

// failure is what a record has once a write of it has failed.
type failure struct {
	pending Change  // what the server has yet to get
	order   uint64  // of the last write that failed
	list    *budget // where it is counted
	landed  stamps  // when earlier pending changes landed
	late    []lateValue
}

// lateValue is a value whose write was not answered, and may yet land.
type lateValue struct {
	id    uint64
	until clock.Time
}

func (f *failure) open() bool { return f != nil && (f.pending != Unchanged || len(f.late) > 0) }

func (f *failure) lastLanded() Moment {
	if f == nil {
		return 0
	}
	return slices.Max(f.landed[:])
}

// failLocked makes a change pending, and reports false if there is no room for it.
func (r *record) failLocked(change Change, order uint64, expendable bool) bool {
	failed := r.shard.failed
	if r.failure == nil {
		r.failure = &failure{}
	}
	f := r.failure
	if f.pending == Unchanged {
		f.list = &failed.removals
		if expendable {
			f.list = &failed.expendable
		}
		if !f.list.take(r.name) {
			return false
		}
		failed.pending.Add(1)
	}
	f.pending = max(f.pending, change)
	f.order = max(f.order, order)
	return true
}

// landLocked ends the pending change, if w was called later and has done as much.
// A load's result replaces the entry, so it does as much as a removal.
func (r *record) landLocked(w *Write) {
	failed := r.shard.failed
	f := r.failure
	if f == nil || f.pending == Unchanged || f.order >= w.order || (w.Change == Marked && f.pending == Removed) {
		return
	}
	now := r.shard.group.Tick()
	f.landed[f.pending] = now
	raise(&failed.lastLanded, now)
	f.pending = Unchanged
	f.list.give(r.name)
	failed.pending.Add(-1)
}

func (r *record) pendingLocked(m Moment) Change {
	if r.failure == nil {
		return Unchanged
	}
	return max(r.failure.pending, r.failure.landed.since(m))
}

// Settled reports whether Pending is Unchanged for every name, from m. It takes no lock.
func (j *Journal) Settled(m Moment) bool { return j.failed.settled(m) && j.tags.failed.settled(m) }

func (f *failures) settled(m Moment) bool {
	return f.pending.Load() == 0 && Moment(f.lastLanded.Load()) <= m
}

// Pending returns what the server was still to be told of the key, or of one of the
// tags, at any time since the watch's moment. Nothing that it said meanwhile reflects that.
func (w Watch) Pending(tags ...[]string) Change {
	s := w.record.shard
	s.mu.Lock()
	change := w.record.pendingLocked(w.Moment)
	s.mu.Unlock()
	for _, list := range tags {
		change = max(change, s.group.TagsPending(w.Moment, list...))
	}
	return change
}

// StillPending returns what the server has yet to be told of the key or the tag.
func (w Watch) StillPending() Change { return w.From(w.record.shard.group.Now()).Pending() }

// CountPending returns the number of keys and tags that have a pending change.
func (j *Journal) CountPending() int {
	return int(j.failed.pending.Load() + j.tags.failed.pending.Load())
}

// TagsPending is [Watch.Pending] for tags alone.
func (g *Group) TagsPending(m Moment, tags ...string) (change Change) {
	if !g.tags.failed.settled(m) {
		g.tags.each(tags, func(r *record) { change = max(change, r.pendingLocked(m)) })
	}
	return change
}

// AllPending opens a watch on each key, and on each tag, that has a pending change.
func (j *Journal) AllPending() (keys, tags []Watch) {
	gather := func(shards []shard) (watches []Watch) {
		eachRecord(shards, func(r *record) {
			if r.failure != nil && r.failure.pending != Unchanged {
				watches = append(watches, r.watchLocked())
			}
		})
		return watches
	}
	return gather(j.keys[:]), gather(j.tags.shards[:])
}

// Distrust notes that the value with this id may land at any time until then.
// It reports false if there is no room for that.
func (w Watch) Distrust(id uint64, until clock.Time) bool {
	r := w.record
	r.shard.mu.Lock()
	defer r.shard.mu.Unlock()
	if !r.shard.failed.late.take(r.name) {
		return false
	}
	if r.failure == nil {
		r.failure = &failure{}
	}
	r.failure.late = append(r.failure.late, lateValue{id: id, until: until})
	return true
}

// Distrusts reports whether the key has values that may land late.
func (w Watch) Distrusts() bool {
	w.record.shard.mu.Lock()
	defer w.record.shard.mu.Unlock()
	return w.record.failure != nil && len(w.record.failure.late) > 0
}

// Found takes the id of the value that a read has found. If that is a distrusted
// one, it makes the key's removal pending and reports true.
func (w Watch) Found(id uint64) bool {
	r := w.record
	r.shard.mu.Lock()
	defer r.shard.mu.Unlock()
	if r.failure == nil || !slices.ContainsFunc(r.failure.late, func(v lateValue) bool { return v.id == id }) {
		return false
	}
	r.failLocked(Removed, r.calls, false) // Without room, the next read tries again.
	return true
}

// AllDistrusted opens a watch on each key, and on each tag, that has a value which may still land.
func (j *Journal) AllDistrusted() (keys, tags []Watch) {
	now := clock.Now()
	gather := func(shards []shard) (watches []Watch) {
		eachRecord(shards, func(r *record) {
			if r.stillDistrustsLocked(now) {
				watches = append(watches, r.watchLocked())
			} else if !r.shard.ofTags && r.idleLocked() {
				r.forgetLocked()
			}
		})
		return watches
	}
	return gather(j.keys[:]), gather(j.tags.shards[:])
}

func (r *record) stillDistrustsLocked(now clock.Time) bool {
	if r.failure == nil {
		return false
	}
	r.failure.late = slices.DeleteFunc(r.failure.late, func(v lateValue) bool {
		if v.until <= now {
			r.shard.failed.late.give(r.name)
		}
		return v.until <= now
	})
	return len(r.failure.late) > 0
}
