package load

import (
	"slices"

	"github.com/cached/cached/internal/store"
	"github.com/cached/cached/internal/wire"
)

// lateTags are the tags that a producer gave its results. Their versions can
// only be read afterwards, so the records must show that nothing came between.
type lateTags struct {
	versions map[string]string // "" for one that was invalidated while the producer ran
	err      error
}

// readLateTags reads, in one trip, the tags that the runs' settings have beyond the job's own.
func (p *producer[V]) readLateTags() (late lateTags) {
	j := p.job
	var (
		names []string
		seen  map[string]string
		last  *Settings // Any will do, since a write extends the records that would expire too soon.
	)
	for _, r := range p.runs {
		s := r.settings
		if len(s.Tags) == len(j.Tags) {
			continue
		}
		if seen == nil {
			seen = map[string]string{}
		}
		names, last = append(names, s.Tags...), s
		if e := r.read.Entry; e != nil {
			for _, tag := range slices.Concat(e.Tags, e.Seen) {
				seen[tag.Name] = tag.Version
			}
		}
		r.flight.shard.Lock()
		r.lateTags = true
		r.flight.shard.Unlock()
	}
	if names == nil {
		return late
	}
	names = slices.DeleteFunc(Distinct(names), func(name string) bool { return has(j.Tags, name) })
	start, tags := j.engine.Events.Start(), store.Unversioned(names)
	if late.err = j.tagErr; late.err == nil && !slices.ContainsFunc(p.runs, (*run[V]).timedOut) {
		if tags, late.err = j.engine.Store.VersionsSince(j.values, names, j.made, seen, j.versionsOp(last)); late.err != nil {
			j.engine.Events.Swallowed(j.values, "read", p.runs[0].flight.key, start, late.err)
		}
	} else if late.err == nil {
		late.err = store.ErrLocal
	}
	late.versions = make(map[string]string, len(tags))
	for _, tag := range tags {
		late.versions[tag.Name] = tag.Version
	}
	return late
}

// tagsFor returns the tags of a result that is to have names, and whether an invalidation has beaten it.
func (l lateTags) tagsFor(own []wire.Tag, names []string) (tags []wire.Tag, beaten bool) {
	tags = slices.Clip(own)
	for _, name := range names {
		if version, late := l.versions[name]; late {
			tags, beaten = append(tags, wire.Tag{Name: name, Version: version}), beaten || (version == "" && l.err == nil)
		}
	}
	return tags, beaten
}

func has(sorted []string, tag string) bool {
	_, found := slices.BinarySearch(sorted, tag)
	return found
}
