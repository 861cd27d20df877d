package journal

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// Group is what the journals of caches that share their tags have in common:
// the order of events, and the records of tags.
type Group struct {
	now  atomic.Uint64
	tags tagTable

	mu      sync.Mutex
	members []*Journal // replaced, never changed
}

// NewGroup returns a group with no members.
func NewGroup() *Group {
	g := &Group{}
	for i := range g.tags.shards {
		s := &g.tags.shards[i]
		s.group = g
		s.failed = &g.tags.failed
		s.ofTags = true
	}
	return g
}

// Join returns a journal with no keys. A tag's write is remembered for at least retention.
func (g *Group) Join(retention time.Duration) *Journal {
	j := &Journal{Group: g, retention: retention}
	for i := range j.keys {
		s := &j.keys[i]
		s.group = g
		s.journal = j
		s.failed = &j.failed
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	g.members = append(slices.Clip(g.members), j)
	return j
}

// Close takes j out of its group. The sweeps, which pending changes would keep going, stop with the last member.
func (j *Journal) Close() {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.members = slices.DeleteFunc(slices.Clone(j.members), func(member *Journal) bool { return member == j })
}

func (g *Group) journals() []*Journal {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.members
}

// Now returns the present moment.
func (g *Group) Now() Moment { return Moment(g.now.Load()) }

// Tick returns a moment that is later than all before it.
func (g *Group) Tick() Moment { return Moment(g.now.Add(1)) }
