package journal

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/cached/cached/internal/clock"
)

// maxTagBytes bounds the records of tags. Past it, the oldest are forgotten early.
const maxTagBytes = 32 << 20

// tagTable has the records of tags. One is kept until no open watch is older than its last write,
// and the retention has passed. A moment from before a forgotten write gets Removed for every tag.
type tagTable struct {
	shards [32]shard
	failed failures

	size      atomic.Int64  // of the records, in bytes
	last      atomic.Uint64 // the Moment of the last write that ended
	underWay  atomic.Int64
	forgotten atomic.Uint64 // the Moment of the last write that was forgotten

	mu       sync.Mutex // guards these, and is held while records are forgotten
	sweeping bool
	left     int64 // the size when some were last forgotten
}

func (t *tagTable) ask(q question, m Moment, tags []string) (change Change) {
	if len(tags) == 0 || (t.underWay.Load() == 0 && Moment(t.last.Load()) <= m) {
		return Unchanged
	}
	t.each(tags, func(r *record) { change = max(change, q(r, m)) })
	if Moment(t.forgotten.Load()) > m {
		return Removed
	}
	return change
}

// each calls visit with the record of each of tags that has one, under its lock.
func (t *tagTable) each(tags []string, visit func(*record)) {
	for _, tag := range tags {
		s := shardOf(t.shards[:], tag)
		s.mu.Lock()
		if r := s.records[tag]; r != nil {
			visit(r)
		}
		s.mu.Unlock()
	}
}

// TagsEndedSince is [Watch.EndedSince] for tags alone, and needs no watch for a moment within the retention.
// If they are unchanged, they also are up to the moment that it returns. Asking from
// there takes no lock until the next write of a tag.
func (g *Group) TagsEndedSince(m Moment, tags []string) (Change, Moment) {
	last := Moment(g.tags.last.Load())
	if last <= m {
		return Unchanged, m
	}
	return g.tags.ask((*record).endedLocked, m, tags), last
}

// TagsSince is [Watch.Since] for tags alone. Some watch from m or earlier must be open.
func (g *Group) TagsSince(m Moment, tags ...string) Change {
	return g.tags.ask((*record).sinceLocked, m, tags)
}

// TagWrittenAt returns when the last such change of a tag ended, or LongAgo if none is remembered.
func (g *Group) TagWrittenAt(tag string, change Change) clock.Time {
	at := clock.LongAgo
	g.tags.each([]string{tag}, func(r *record) { at = r.endedAt[change] })
	return at
}

// tidyTags keeps the records within their bound, and sees to it that they are swept.
func (g *Group) tidyTags() {
	t := &g.tags
	t.mu.Lock()
	defer t.mu.Unlock()
	// Records that are in use stay, so wait for more to come, or each call would go through them again.
	if t.size.Load() > max(maxTagBytes, t.left+maxTagBytes/4) {
		upTo := Moment(t.forgotten.Load())
		now := g.Now()
		for upTo < now && t.size.Load() > maxTagBytes*3/4 {
			upTo += (now - upTo + 1) / 2
			t.forgetLocked(upTo)
		}
	}
	if !t.sweeping {
		g.sweepLaterLocked()
	}
}

// sweepLaterLocked has the writes up to now forgotten once the retention has passed.
func (g *Group) sweepLaterLocked() {
	t := &g.tags
	upTo := g.Now()
	t.sweeping = true
	retention := time.Second
	for _, j := range g.journals() {
		retention = max(retention, j.retention)
	}
	time.AfterFunc(retention, func() {
		members := g.journals()
		for _, j := range members {
			eachRecord(j.keys[:], func(r *record) {
				if r.watches > 0 {
					upTo = min(upTo, r.opened)
				}
			})
		}
		t.mu.Lock()
		defer t.mu.Unlock()
		t.forgetLocked(upTo)
		t.sweeping = false
		if t.size.Load() > 0 && len(members) > 0 {
			g.sweepLaterLocked()
		}
	})
}

func (t *tagTable) forgetLocked(upTo Moment) {
	eachRecord(t.shards[:], func(r *record) {
		last := max(r.ended[Marked], r.ended[Removed], r.failure.lastLanded())
		if r.idleLocked() && last <= upTo {
			raise(&t.forgotten, last)
			t.size.Add(-r.size())
			r.forgetLocked()
		}
	})
	t.left = t.size.Load()
}
