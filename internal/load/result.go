package load

import (
	"errors"

	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/store"
)

// Source is cached.Source.
type Source uint8

// Each is documented where package cached exports it.
const (
	Fresh Source = iota + 1
	Stale
	Loaded
	Shared
	Fallback
)

// Result is how a load ends for one key, from its producer to each of its callers.
type Result struct {
	Entry  *store.Entry // nil if there is no value to go with Err
	Err    error        // with Fallback, one that the caller is spared
	Source Source
	// KeyError is set if Err is what a batch's producer gave for this key alone.
	KeyError bool

	outcome     outcome
	stale       bool         // its value was, from the start, or the one that it was built from
	untagged    bool         // it lacks tags that it should have, so nothing that is built from it may be stored
	invalidated bool         // a tag was, while it was being made; the version that it has is from afterwards
	absence     *store.Entry // has the tags and the deadlines of a key that is not found, or whose producer has failed
	// earlyOnly keeps it from callers who came after its producer started: they may know of a write that it misses.
	earlyOnly bool
}

type outcome uint8

const (
	none      outcome = iota // no result: those who wait try again
	failed                   // an error, for all who wait
	timedOut                 // the producer ran out of time
	partial                  // a batch's error, with a value that it still had for the key
	ambiguous                // a batch's error that reads as ErrNotFound, but may be about another key
	produced                 // a value, or ErrNotFound
	omitted                  // a batch left the key out, which only batches take for an answer
	found                    // an entry that was read, not produced
)

// Hit returns the result of finding e.
func Hit(e *store.Entry, source Source) Result {
	r := Result{Entry: e, Source: source, outcome: found, stale: source == Stale}
	if e.Kind == store.NotFound {
		r.Err = fault.ErrNotFound
		r.Entry = nil
		r.absence = e
	}
	return r
}

// Served returns the result of a read that has found a fresh or a stale entry.
func Served(read *store.Read) Result {
	if read.State() == store.Stale {
		return Hit(read.Entry, Stale)
	}
	return Hit(read.Entry, Fresh)
}

func fallback(e *store.Entry, cause error) Result {
	return Result{Entry: e, Err: cause, Source: Fallback, outcome: found, stale: true}
}

// Failure returns the result of a call that failed with err.
func Failure(err error) Result { return Result{Err: err, outcome: failed} }

// Absent reports whether the key is known to have no value.
func (r *Result) Absent() bool { return r.Err != nil && !r.failed() && r.Source != Fallback }

// Partial reports whether a batch's producer had a value for the key, beside its error.
func (r *Result) Partial() bool {
	return r.Entry != nil && (r.outcome == partial || r.outcome == ambiguous)
}

func (r *Result) failed() bool { return r.outcome >= failed && r.outcome <= ambiguous }

// answer returns the entry of the value, or of its absence. It is nil if the result is neither.
func (r *Result) answer() *store.Entry {
	switch {
	case r.failed():
		return nil
	case r.absence != nil:
		return r.absence
	}
	return r.Entry
}

// KeyErrors is the error of a batch in which some keys failed for themselves. It has one, or nil, for each key.
type KeyErrors []error

func (KeyErrors) Error() string { return "some keys failed" }

// classify returns the result for the i-th key of what the producer returned for so many keys.
func (r *Request) classify(entries []*store.Entry, err error, i, keys int) Result {
	split, ok := err.(KeyErrors) //nolint:errorlint // Nothing wraps it.
	switch {
	case !ok:
		return resultOf(entryAt(entries, i), err, r.Many != nil, keys)
	case split[i] == nil:
		return resultOf(entryAt(entries, i), nil, true, keys)
	}
	result := resultOf(entryAt(entries, i), split[i], false, 1) // As from a producer of that key alone.
	result.KeyError = true
	return result
}

func resultOf(entry *store.Entry, err error, batch bool, keys int) Result {
	notFound := err != nil && errors.Is(err, fault.ErrNotFound)
	if batch && notFound && keys == 1 {
		err = nil
		notFound = false
	}
	result := Result{Entry: entry, Err: err, outcome: failed}
	switch {
	case err == nil && entry != nil:
		result.outcome = produced
	case err == nil:
		result.Err = fault.ErrNotFound
		result.outcome = omitted
	case notFound && batch:
		result.outcome = ambiguous
	case notFound:
		result.outcome = produced
	case entry != nil && batch:
		result.outcome = partial
	}
	return result
}

// entryAt returns the i-th of a producer's entries, which may be too few.
func entryAt(entries []*store.Entry, i int) *store.Entry {
	if i < len(entries) {
		return entries[i]
	}
	return nil
}
