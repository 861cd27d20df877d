package load

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/store"
	"github.com/cached/cached/internal/store/lag"
	"github.com/cached/cached/internal/store/tags"
	"github.com/cached/cached/internal/wire"
)

// A value is no better than the cached values that its producer read. So it takes
// their staleness, their deadlines under ReplicaLag, and within a group their tags.

// maxInherited bounds the keys of a batch times the tags that it has read, since each key gets all of those.
const maxInherited = 1 << 18

// Outer is a producer that is reading from a cache. A nil Outer is any other caller.
type Outer call

// OuterOf returns the producer whose context is ctx, or nil.
func OuterOf(ctx context.Context) *Outer { return (*Outer)(callOf(ctx)) }

// LeavesProcess reports whether what o reads may end up on a server, for other processes to see.
func (o *Outer) LeavesProcess() bool {
	if o == nil {
		return false
	}
	for j := o.job; j != nil; j = j.parent {
		if !j.engine.InProcess || !j.outermost().engine.InProcess {
			return true
		}
	}
	return false
}

// AwaitsRefresh reports whether o is to wait for the refresh of a stale key of e. It is if o runs in the background.
func (o *Outer) AwaitsRefresh(e *Engine, key string) bool {
	return o != nil && o.background && !o.replaces(e, key)
}

// replaces reports whether o is loading that very key.
func (o *Outer) replaces(e *Engine, key string) bool {
	if o.job.engine != e {
		return false
	}
	s := o.runs[0].flight.line.shard
	if o.job.sharing == shared {
		s = e.shardOf(key)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if l := s.lines[key]; l != nil {
		for r := range l.runs {
			if r.job == o.job {
				return true
			}
		}
	}
	return false
}

// Inherit notes that o has got a result for a key of e, by a call that named some tags.
func (o *Outer) Inherit(e *Engine, key string, result *Result, named []string) {
	if o == nil {
		return
	}
	stale := result.stale && !o.replaces(e, key)
	inner := cmp.Or(result.absence, result.answer())
	outer := o.job.engine
	s := &o.sources
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.read == nil {
		s.read = &inputs{lag: lag.None, oldest: clock.Never, tags: map[wire.Tag]bool{}}
	}
	in := s.read
	in.stale = in.stale || stale
	if inner != nil {
		in.lag = in.lag.With(lag.Of(inner))
	}
	if e.Group == "" || e.Group != outer.Group {
		return
	}
	in.invalidated = in.invalidated || result.invalidated
	in.untagged = in.untagged || result.untagged
	for _, name := range Distinct(named) {
		in.tags[wire.Tag{Name: name}] = true
	}
	sameRecords := e.Journal.Group == outer.Journal.Group && !e.KeepsNothing && !outer.KeepsNothing
	if inner == nil {
		return
	}
	for _, tag := range inner.Tags {
		if !sameRecords {
			tag.Version = ""
		}
		// Without a version only its age can tell. A hit from other records has been checked against those.
		if tag.Version == "" && (sameRecords || result.Source == Shared) {
			in.oldest = min(in.oldest, inner.Made)
		}
		in.tags[tag] = true
	}
}

// sources is what a producer has had from caches.
type sources struct {
	mu       sync.Mutex
	previous *store.Entry // the value that it is to replace, if it has asked for that
	read     *inputs      // nil if it has read nothing
}

// inputs is what the values that a producer has read mean for its results.
type inputs struct {
	stale       bool
	untagged    bool // some tags are left out, so the results are not stored
	invalidated bool
	lag         lag.Window
	tags        map[wire.Tag]bool // a version is "" if it is not known
	oldest      clock.Time        // of the values that had such a tag
}

var noInputs = inputs{lag: lag.None, oldest: clock.Never}

// take returns what there is, once the producer has returned. A read that it has left running adds nothing to that.
func (s *sources) take() (previous *store.Entry, in *inputs) {
	s.mu.Lock()
	defer s.mu.Unlock()
	in = s.read
	s.read = nil
	if in == nil {
		in = &noInputs
	}
	return s.previous, in
}

// settings returns those of j, with the tags that its producer has read.
func (in *inputs) settings(j *job, runs []*run) *Settings {
	if len(in.tags) == 0 && !in.untagged {
		return &j.Settings
	}
	s := j.Settings
	names := make(map[string]bool, len(in.tags))
	for tag := range in.tags {
		names[tag.Name] = true
	}
	if len(runs) > 1 && len(names) > maxInherited/len(runs) {
		const warning = "a batch has read too many tags to put on each of its results: " +
			"they are not stored, so use smaller batches"
		j.engine.Events.WarnKey(warning, runs[0].key.Name(), "keys", len(runs), "tags", len(names))
		in.untagged = true
	}
	if in.untagged {
		s.NoStore = true
		return &s
	}
	s.Tags = Distinct(s.Tags, slices.Collect(maps.Keys(names)))
	return &s
}

// versions returns those of the tags that the results have only from what was read. They
// need no allowance for clocks, since only what has happened after that read matters.
func (in *inputs) versions(o *overrides) map[string]string {
	versions := map[string]string{}
	if len(in.tags) == 0 {
		return versions
	}
	added := o.tags()
	for tag := range in.tags {
		if tag.Version != "" && !added[tag.Name] {
			versions[tag.Name] = tag.Version
		}
	}
	return versions
}

// since returns the most that has happened to a tag, from the version that was read to the one that the results get.
func (in *inputs) since(lists ...[]wire.Tag) (change journal.Change) {
	if in.invalidated {
		return journal.Removed
	}
	if len(in.tags) == 0 {
		return change
	}
	now := map[string]string{}
	for _, tag := range slices.Concat(lists...) {
		now[tag.Name] = tag.Version
	}
	for tag := range in.tags {
		if tag.Version != "" && now[tag.Name] != "" {
			change = max(change, tags.Between(tag.Version, now[tag.Name]))
		}
	}
	return change
}
