package load

import (
	"context"
	"slices"
	"strings"
	"sync"
)

// Edit changes the settings for a producer's result.
type Edit func(*Settings) error

// overrides collects what a producer asks for its results.
type overrides struct {
	mu    sync.Mutex
	all   []Edit
	byKey map[string][]Edit
}

// Override applies edit to the result for key, or to all if key is nil, of the producer whose context is ctx.
func Override(ctx context.Context, key *string, edit Edit) {
	c := callOf(ctx)
	if c == nil {
		return
	}
	o := &c.overrides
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

// apply sets the settings of each run, from s.
func (o *overrides) apply(j *job, runs []*run, s *Settings) {
	o.mu.Lock()
	defer o.mu.Unlock()
	common := j.edited(s, o.all, runs[0])
	for _, r := range runs {
		r.product.settings = j.edited(common, o.byKey[r.key.Name()], r)
	}
}

// tags returns those that the producer has added to any of its results.
func (o *overrides) tags() map[string]bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	added := map[string]bool{}
	edits := slices.Clone(o.all)
	for _, ofKey := range o.byKey {
		edits = append(edits, ofKey...)
	}
	for _, edit := range edits {
		var s Settings
		_ = edit(&s) // apply has logged a bad one.
		for _, tag := range s.Tags {
			added[tag] = true
		}
	}
	return added
}

// edited returns s after edits. A bad one keeps the results that it is for from being stored.
func (j *job) edited(s *Settings, edits []Edit, r *run) *Settings {
	if len(edits) == 0 {
		return s
	}
	next := new(*s)
	tags := [][]string{s.Tags}
	for _, edit := range edits {
		next.Tags = nil // Or each edit would copy the tags of all before it.
		if err := edit(next); err != nil {
			j.engine.Events.WarnKey("bad Override: the result is not stored", r.key.Name(), "error", err)
			*next = *s
			next.NoStore = true
			return next
		}
		tags = append(tags, next.Tags)
	}
	next.Tags = Distinct(tags...)
	return next
}
