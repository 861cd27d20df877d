package load

import (
	"errors"

	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/store"
	"github.com/cached/cached/internal/wire"
)

// product is what a run has to store.
type product struct {
	settings *Settings    // the job's, with the producer's overrides
	entry    *store.Entry // nil removes the key
	refusal  error        // why the value cannot be kept, so that entry is nil
	tagErr   error        // why the versions of its tags are unknown
}

// judge turns what the producer returned into the result of each run, and offers it to its flight.
func (j *job) judge(runs []*run, o *overrides, entries []*store.Entry, err error) {
	o.apply(j, runs)
	late := j.readLateTags(runs)
	for i, r := range runs {
		var entry *store.Entry
		if i < len(entries) {
			entry = entries[i]
		}
		tags, change, tagErr := late.of(r)
		result := j.resultOf(r, entry, err, len(runs), tags)
		p := &r.product
		p.tagErr = tagErr
		if p.entry != nil {
			p.entry.Made = j.made
		}

		r.lock()
		r.producerReturned()
		if !r.retired {
			r.finish(result, change)
		}
		r.unlock()
	}
}

// finish takes r's result, and what has happened to the tags that its producer added.
func (r *run) finish(result Result, change journal.Change) {
	p, f := &r.product, r.flight
	if change == journal.Removed {
		f.storesNoMore = true
	}
	// Nobody has verified those tags, so a late caller relies on what the job found out.
	result.earlyOnly = change == journal.Removed || (p.tagErr != nil && r.hasLateTags())
	if !result.failed() && (r.marked || change == journal.Marked) {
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

// resultOf takes what the producer returned for r, and how many keys it was called for. It also sets r's product.
func (j *job) resultOf(r *run, entry *store.Entry, err error, keys int, tags []wire.Tag) Result {
	e, batch := j.engine, j.Many != nil
	notFound := err != nil && errors.Is(err, fault.ErrNotFound)
	if batch && notFound && keys == 1 {
		err, notFound = nil, false
	}
	if err == nil && entry != nil {
		return j.resultOfValue(&r.product, entry, tags)
	}
	if entry != nil {
		entry.Extras = e.Plain
	}
	result := Result{Entry: entry, Err: err, outcome: failed}
	switch {
	case err == nil:
		result.Err, result.outcome = fault.ErrNotFound, omitted
	case notFound && batch:
		result.outcome = misleading
	case notFound:
		result.outcome = produced
	case entry != nil && batch:
		result.outcome = partial
	}
	if !result.failed() {
		r.product.entry = e.newNotFound(tags)
	}
	return result
}

func (j *job) resultOfValue(p *product, entry *store.Entry, tags []wire.Tag) Result {
	switch own, err := j.engine.Isolate(entry); {
	case store.Refused(err):
		p.refusal = err
	case err != nil:
		return Failure(j.engine.named(err))
	default:
		entry, p.entry = own, own
	}
	j.engine.Date(entry, p.settings, tags)
	return Result{Entry: entry, outcome: produced}
}
