package load

import (
	"context"
	"slices"
	"strings"
	"sync"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/store"
)

// producerKey finds the nearest producer in a context, whatever the type of its cache.
type producerKey struct{}

// Edit changes the settings for a producer's result.
type Edit func(*Settings) error

// overrides collects what a producer asks for its results.
type overrides struct {
	mu    sync.Mutex
	all   []Edit
	byKey map[string][]Edit
}

func (o *overrides) override(key *string, edit Edit) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if key == nil {
		o.all = append(o.all, edit)
		return
	}
	if o.byKey == nil {
		o.byKey = map[string][]Edit{}
	}
	o.byKey[strings.Clone(*key)] = append(o.byKey[*key], edit)
}

// Override applies edit to the result for key, or to all if key is nil, of the producer whose context is ctx.
func Override(ctx context.Context, key *string, edit Edit) {
	if p, ok := ctx.Value(producerKey{}).(interface{ override(*string, Edit) }); ok {
		p.override(key, edit)
	}
}

// applyOverrides sets the settings of each run. A bad edit keeps the results that it is for from being stored.
func (p *producer[V]) applyOverrides() {
	edited := func(s *Settings, edits []Edit, key string) *Settings {
		if len(edits) == 0 {
			return s
		}
		next, tags := *s, [][]string{s.Tags}
		for _, edit := range edits {
			next.Tags = nil // Or each edit would copy the tags of all before it.
			if err := edit(&next); err != nil {
				p.job.engine.Events.WarnKey("bad Override: the result is not stored", key, "error", err)
				next, tags = *s, tags[:1]
				next.NoStore = true
				break
			}
			tags = append(tags, next.Tags)
		}
		next.Tags = Distinct(tags...)
		return new(next)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	common := edited(&p.job.Settings, p.all, p.runs[0].flight.key)
	for _, r := range p.runs {
		r.settings = edited(common, p.byKey[r.flight.key], r.flight.key)
	}
}

// Previous returns the value that the producer whose context is ctx is to
// replace, if it is for one key, and that has a value which no write has beaten.
func Previous[V any](ctx context.Context) (value V, found bool) {
	p, ok := ctx.Value(producerKey{}).(*producer[V])
	if !ok || len(p.runs) != 1 {
		return value, false
	}
	r := p.runs[0]
	r.flight.shard.Lock()
	old, since, beaten := r.read.Entry, r.mark.since, r.flight.state == beaten || r.outdated || r.retired // No write finds a retired run.
	r.flight.shard.Unlock()
	if beaten || !old.Kept(clock.Now()) {
		return value, false
	}
	// The result is only beaten by an invalidation after the producer's start, which was later than the read.
	names := make([]string, len(old.Tags))
	for i, tag := range old.Tags {
		names[i] = tag.Name
	}
	if since.covers(names, p.job.Tags) || !p.job.stillKept(ctx, old) {
		return value, false
	}
	value, err := p.job.engine.Isolate(old.Value)
	return value, err == nil
}

// stillKept reports whether no process has invalidated a tag of e, or one that the job names.
func (j *job[V]) stillKept(ctx context.Context, e *store.Entry[V]) bool {
	return len(e.Tags)+len(j.Tags) == 0 || j.engine.Store.Verify(ctx, []*store.Entry[V]{e}, j.briefOp())[0].Entry.Kept(clock.Now())
}

// Distinct returns copies of the strings of the lists, sorted and without repeats.
func Distinct(lists ...[]string) []string {
	all := slices.Concat(lists...)
	slices.Sort(all)
	all = slices.Compact(all)
	for i, s := range all {
		all[i] = strings.Clone(s)
	}
	return all
}
