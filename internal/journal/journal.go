// Package journal is the one record of a cache's writes in this process. It answers
// "has this been written since I looked?", and knows which removals have yet to land.
//
// Whoever will ask about a key opens a [Watch] on it before looking. The journal keeps a
// record of a key only while it is watched or has a failed write, so it needs no bound for those.
// Nobody knows beforehand which tags they will ask about, so those are kept for a while: see tags.go.
//
// What other processes did without telling this one is the server's to answer.
package journal

import (
	"hash/maphash"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cached/cached/internal/clock"
)

// Moment is a place in the order of a journal's events.
type Moment uint64

// Change is what has happened to a key or a tag. Of several, the greatest counts.
type Change uint8

// The changes.
const (
	Unchanged Change = iota
	Reloaded         // a load stored its result: what was read is outdated, but the origin has not changed
	Marked           // what is older may still be served, as stale
	Removed          // what is older must not be served: it was set, unset, invalidated or cleared
)

// stamps has the last moment of each kind of change.
type stamps [Removed + 1]Moment

func (s *stamps) since(m Moment) Change {
	change := Removed
	for change > Unchanged && s[change] <= m {
		change--
	}
	return change
}

// Journal is safe for concurrent use.
type Journal struct {
	*Group
	// OnWrite, if set before the journal is used, hears of each write of a key as it is
	// entered. It runs under the key's lock, so nobody who looks later finds what it removes.
	OnWrite func(key string, change Change)

	keys      [128]shard
	failed    failures // of keys
	retention time.Duration

	clearing atomic.Int32  // calls of Clear under way
	cleared  atomic.Uint64 // the Moment at which every key was last removed
}

// New returns an empty journal in a group of its own. A tag's write is remembered for at least retention.
func New(retention time.Duration) *Journal { return NewGroup().Join(retention) }

// Len returns how many keys and tags the journal has a record of.
func (j *Journal) Len() (keys, tags int) {
	eachRecord(j.keys[:], func(*record) { keys++ })
	eachRecord(j.tags.shards[:], func(*record) { tags++ })
	return keys, tags
}

// shard has the records of some names. Its lock guards all their fields.
type shard struct {
	group   *Group
	journal *Journal // nil if the names are tags
	failed  *failures
	ofTags  bool

	mu      sync.Mutex
	records map[string]*record
	grown   bool // a map never shrinks, so one that has been large is dropped once it is empty
}

// record is what the journal knows of one key or tag.
type record struct {
	shard *shard
	name  string

	watches  int
	opened   Moment // no open watch has an earlier moment
	ended    stamps
	underWay [Removed + 1]int32
	endedAt  *[Removed + 1]clock.Time // the times of those; only a tag has them
	wakes    []chan<- struct{}        // each gets a token when a write ends
	calls    uint64                   // to write it
	sending  *Write                   // the write whose turn it is
	queue    []*Write                 // those that wait for theirs, oldest first
	failure  *failure                 // nil unless a write has failed
}

var seed = maphash.MakeSeed()

func shardOf(shards []shard, name string) *shard {
	return &shards[maphash.String(seed, name)%uint64(len(shards))]
}

// openLocked returns the record of name, and makes it if there is none.
func (s *shard) openLocked(name string) *record {
	if r := s.records[name]; r != nil {
		return r
	}
	if s.records == nil {
		s.records = map[string]*record{}
	}
	r := &record{shard: s, name: strings.Clone(name)}
	s.records[r.name] = r
	s.grown = s.grown || len(s.records) > 64
	if s.ofTags {
		r.endedAt = &[...]clock.Time{clock.LongAgo, clock.LongAgo, clock.LongAgo, clock.LongAgo}
		s.group.tags.size.Add(r.size())
	}
	return r
}

func (r *record) idleLocked() bool { return r.watches == 0 && !r.failure.open() }

func (r *record) forgetLocked() {
	s := r.shard
	delete(s.records, r.name)
	if s.grown && len(s.records) == 0 {
		s.records = nil
		s.grown = false
	}
}

// size is about how many bytes a record holds.
func (r *record) size() int64 { return int64(len(r.name)) + 200 }

// eachRecord calls visit with each record, under its shard's lock.
func eachRecord(shards []shard, visit func(*record)) {
	for i := range shards {
		s := &shards[i]
		s.mu.Lock()
		for _, r := range s.records {
			visit(r)
		}
		s.mu.Unlock()
	}
}

// raise makes m the value of last, unless that is later.
func raise(last *atomic.Uint64, m Moment) {
	for was := last.Load(); was < uint64(m); was = last.Load() {
		if last.CompareAndSwap(was, uint64(m)) {
			return
		}
	}
}
