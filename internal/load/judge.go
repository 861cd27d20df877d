package load

import (
	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/store"
	"github.com/cached/cached/internal/wire"
)

// product is what a run has to store.
type product struct {
	settings     *Settings    // the job's, with the producer's overrides
	entry        *store.Entry // nil removes the key
	refusal      error        // why the value cannot be kept, so that entry is nil
	tagErr       error        // why the versions of its tags are unknown
	lagUnknown   bool         // the server could not tell of recent writes
	builtOnStale bool
}

// judge turns what the producer returned into the result of each run, and offers it to its flight.
func (c *call) judge(entries []*store.Entry, err error) {
	j, runs := c.job, c.runs
	previous, read := c.sources.take()
	c.overrides.apply(j, runs, read.settings(j, runs))
	if entry := entryAt(entries, 0); entry != nil && err == nil {
		runs[0].keepTags(previous, entry)
	}
	late := c.readLateTags(read)
	sinceRead := read.since(j.versions, late.versions)
	for i, r := range runs {
		tags, change, tagErr := late.of(r)
		p := &r.product
		p.tagErr = tagErr
		p.builtOnStale = read.stale
		result := j.keep(p, j.classify(entries, err, i, len(runs)), tags)
		result.untagged = read.untagged
		if e := result.answer(); e != nil {
			e.Made = j.made
			r.window = r.window.With(read.lag).With(j.engine.Lag.OfTags(tags, j.made))
			r.window.Cut(e)
		}

		r.lock()
		r.producerReturned()
		if !r.retired {
			r.finish(result, max(change, sinceRead))
		}
		r.unlock()
	}
}

// finish takes r's result, and what has happened to the tags that its producer added or read.
func (r *run) finish(result Result, change journal.Change) {
	p, f := &r.product, r.flight
	if change == journal.Removed {
		f.storesNoMore = true
		result.invalidated = true
	}
	// Nobody has verified those tags, so a late caller relies on what the job found out.
	result.earlyOnly = change == journal.Removed || (p.tagErr != nil && r.hasLateTags())
	if !result.failed() && (r.marked || change == journal.Marked || p.builtOnStale) {
		result.stale = true
		p.entry = p.entry.Marked()
		if result.Err == nil {
			result.Entry = result.Entry.Marked()
		} else {
			result.earlyOnly = true // "Not found" cannot be served as stale.
		}
	}
	r.result = result
	f.offer(r)
}

// keep completes a result, and sets the product that stores it.
func (j *job) keep(p *product, result Result, tags []wire.Tag) Result {
	e := j.engine
	if result.Err == nil {
		return j.keepValue(p, result.Entry, tags)
	}
	if result.Entry != nil {
		result.Entry.Extras = e.Plain
	}
	result.absence = e.newAbsence(p.settings, tags)
	result.absence.Made = j.made
	if e.NotFoundFor > 0 && !result.failed() && !p.settings.Expired() {
		p.entry = result.absence
	}
	return result
}

func (j *job) keepValue(p *product, entry *store.Entry, tags []wire.Tag) Result {
	switch own, err := j.engine.Isolate(entry); {
	case store.Refused(err):
		p.refusal = err
	case err != nil:
		return Failure(j.engine.named(err))
	default:
		entry, p.entry = own, own
	}
	j.engine.Date(entry, p.settings, tags)
	if p.settings.Expired() {
		p.entry = nil
	}
	return Result{Entry: entry, outcome: produced}
}
