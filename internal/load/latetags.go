package load

import (
	"slices"

	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/store"
	"github.com/cached/cached/internal/wire"
)

// lateTags are the tags that a producer gave its results. Their versions can
// only be read afterwards, so the records must show what came between.
type lateTags struct {
	names    []string // sorted
	versions []wire.Tag
	changes  []journal.Change // what may have happened to each while the producer ran
	err      error
}

func (r *run) hasLateTags() bool { return len(r.product.settings.Tags) > len(r.job.Tags) }

// readLateTags reads, in one trip, the tags that the runs' settings have beyond the job's own.
func (c *call) readLateTags(read *inputs) (late lateTags) {
	j := c.job
	runs := c.runs
	if !slices.ContainsFunc(runs, (*run).hasLateTags) {
		return late
	}
	past := store.Past{
		Made:   min(j.made, read.oldest),
		Moment: j.engine.Journal.Now(),
		Seen:   read.versions(&c.overrides),
	}
	var last *Settings // Any will do, since a write extends the records that would expire too soon.
	for _, r := range runs {
		if r.hasLateTags() {
			last = r.product.settings
			late.names = append(late.names, last.Tags...)
		}
		past.Moment = min(past.Moment, r.key.Moment)
		if e := r.read.Entry; e != nil {
			for _, tag := range slices.Concat(e.Tags, e.Seen) {
				past.Seen[tag.Name] = tag.Version
			}
		}
		r.lock()
		r.producerReturned() // A caller who comes from here on could know of more than the records will show.
		r.unlock()
	}
	late.names = slices.DeleteFunc(Distinct(late.names), func(name string) bool { return has(j.Tags, name) })
	late.versions = store.Unversioned(late.names)
	switch {
	case j.tagErr != nil:
		late.err = j.tagErr
	case slices.ContainsFunc(runs, func(r *run) bool { return r.read.TimedOut() }):
		late.err = store.ErrLocal
	default:
		start := j.engine.Events.Start()
		op := j.versionsOp(last)
		late.versions, late.changes, late.err = j.engine.Store.VersionsSince(j.values, late.names, past, op)
		if late.err != nil {
			j.engine.Events.Swallowed(j.values, "read", runs[0].key.Name(), start, late.err)
		}
	}
	return late
}

// of returns all the tags of r's result, what has happened to its late ones, and why any has no version.
func (l *lateTags) of(r *run) (tags []wire.Tag, change journal.Change, err error) {
	j := r.job
	if !r.hasLateTags() {
		return j.versions, journal.Unchanged, j.tagErr
	}
	tags = slices.Clip(j.versions)
	for _, name := range r.product.settings.Tags {
		if i, late := slices.BinarySearch(l.names, name); late {
			tags = append(tags, l.versions[i])
			change = max(change, j.engine.Journal.TagsSince(r.key.Moment, name))
			if l.err == nil {
				change = max(change, l.changes[i])
			}
		}
	}
	return tags, change, l.err
}
