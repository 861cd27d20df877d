package journal

import (
	"slices"

	"github.com/cached/cached/internal/clock"
)

// Watch is one key or tag, and the moment at which somebody began to look at it.
// It must be closed exactly once, and not be used afterwards.
type Watch struct {
	record *record
	Moment Moment
}

// Watch opens a watch on key, from now.
func (j *Journal) Watch(key string) Watch { return shardOf(j.keys[:], key).watch(key) }

// WatchTag opens a watch on a tag, for a write of it.
func (j *Journal) WatchTag(tag string) Watch { return shardOf(j.tags.shards[:], tag).watch(tag) }

func (s *shard) watch(name string) Watch {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.openLocked(name).watchLocked()
}

func (r *record) watchLocked() Watch {
	now := r.shard.group.Now()
	if r.watches == 0 {
		r.opened = now
	}
	r.watches++
	return Watch{record: r, Moment: now}
}

// Name returns the key or the tag, which shares no memory with the caller's.
func (w Watch) Name() string { return w.record.name }

// Clone opens another watch with the same moment.
func (w Watch) Clone() Watch {
	w.record.shard.mu.Lock()
	defer w.record.shard.mu.Unlock()
	w.record.watches++
	return w
}

// From returns w with a later moment. It is the same watch, and needs no Close of its own.
func (w Watch) From(m Moment) Watch { return Watch{record: w.record, Moment: m} }

// Close ends the watch.
func (w Watch) Close() {
	r := w.record
	s := w.record.shard
	s.mu.Lock()
	r.watches--
	if !s.ofTags && r.idleLocked() {
		r.forgetLocked()
	}
	s.mu.Unlock()
	if s.ofTags {
		s.group.tidyTags()
	}
}

// Names returns the name of each of watches.
func Names(watches []Watch) []string {
	names := make([]string, len(watches))
	for i, w := range watches {
		names[i] = w.Name()
	}
	return names
}

// CloseAll closes each of watches.
func CloseAll(watches []Watch) {
	for _, w := range watches {
		w.Close()
	}
}

// Since returns what has happened to the key, or to one of the tags, since the watch's moment.
// A write that is under way is later than every moment. So this is what decides whether
// something that dates from that moment may be kept.
func (w Watch) Since(tags ...[]string) Change { return w.ask((*record).sinceLocked, tags) }

// EndedSince is Since without the writes that are still under way. Their callers have been promised
// nothing yet. So this is what decides whether something may be served to a caller.
func (w Watch) EndedSince(tags ...[]string) Change { return w.ask((*record).endedLocked, tags) }

// question is something that the journal can tell of a record and a moment.
type question func(*record, Moment) Change

func (w Watch) ask(q question, tags [][]string) Change {
	s := w.record.shard
	s.mu.Lock()
	change := q(w.record, w.Moment)
	s.mu.Unlock()
	for _, list := range tags {
		change = max(change, s.group.tags.ask(q, w.Moment, list))
	}
	return change
}

func (r *record) endedLocked(m Moment) Change {
	if !r.shard.ofTags && r.shard.journal.ClearedSince(m) {
		return Removed
	}
	return r.ended.since(m)
}

func (r *record) sinceLocked(m Moment) Change {
	if !r.shard.ofTags && r.shard.journal.clearing.Load() > 0 {
		return Removed
	}
	change := Removed
	for change > Unchanged && r.underWay[change] == 0 {
		change--
	}
	return max(change, r.endedLocked(m))
}

// Notify gives wake, which has room for one, a token when a write of the key
// ends, or at once if one has since the watch's moment. It does so until stop is called.
func (w Watch) Notify(wake chan<- struct{}) (stop func()) {
	r := w.record
	r.shard.mu.Lock()
	defer r.shard.mu.Unlock()
	r.wakes = append(r.wakes, wake)
	if r.ended.since(w.Moment) != Unchanged {
		r.wakeLocked()
	}
	return func() {
		r.shard.mu.Lock()
		defer r.shard.mu.Unlock()
		r.wakes = slices.DeleteFunc(r.wakes, func(other chan<- struct{}) bool { return other == wake })
	}
}

func (r *record) wakeLocked() {
	for _, wake := range r.wakes {
		select {
		case wake <- struct{}{}:
		default:
		}
	}
}

// Locked calls do with Since for the key alone, and lets no write of it begin or end meanwhile.
// Whatever do keeps is therefore there when a later write comes to remove it.
func (w Watch) Locked(do func(since Change)) {
	w.record.shard.mu.Lock()
	defer w.record.shard.mu.Unlock()
	do(w.record.sinceLocked(w.Moment))
}

// Unwatched calls write, and lets nobody begin to watch key meanwhile, if the journal has no record of that.
// Nobody can then ask about the write, so it need not be entered. It returns what write returns, or else false.
func (j *Journal) Unwatched(key string, write func() bool) bool {
	s := shardOf(j.keys[:], key)
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.records[key] == nil && write()
}

// Note enters a write of key that another process has made.
func (j *Journal) Note(key string, change Change) {
	s := shardOf(j.keys[:], key)
	s.mu.Lock()
	defer s.mu.Unlock()
	if r := s.records[key]; r != nil {
		r.stampLocked(change)
	} else {
		j.tell(key, change)
	}
}

func (j *Journal) tell(key string, change Change) {
	if j.OnWrite != nil {
		j.OnWrite(key, change)
	}
}

// NoteTag is Note for a tag.
func (j *Journal) NoteTag(tag string, change Change) {
	w := j.WatchTag(tag)
	defer w.Close()
	w.record.shard.mu.Lock()
	defer w.record.shard.mu.Unlock()
	w.record.stampLocked(change)
}

func (r *record) stampLocked(change Change) {
	now := r.shard.group.Tick()
	r.ended[change] = now
	r.wakeLocked()
	if r.shard.ofTags {
		r.endedAt[change] = clock.Now()
		raise(&r.shard.group.tags.last, now)
	} else {
		r.shard.journal.tell(r.name, change)
	}
}

// NoteClear enters the removal of every key.
func (j *Journal) NoteClear() { raise(&j.cleared, j.Tick()) }

// ClearedSince reports whether every key has been removed since m. It takes no lock.
func (j *Journal) ClearedSince(m Moment) bool { return Moment(j.cleared.Load()) > m }
