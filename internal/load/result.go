package load

import (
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
type Result[V any] struct {
	Entry   *store.Entry[V] // nil if there is no value to go with Err
	Err     error           // with Fallback, one that the caller is spared
	Source  Source
	outcome outcome
}

type outcome uint8

const (
	failed     outcome = iota // an error, for all who wait
	partial                   // a batch's error, with a value that it still had for the key
	misleading                // a batch's error that reads as ErrNotFound, but may be about another key
	produced                  // a value, or ErrNotFound
	omitted                   // a batch left the key out, which only batches take for an answer
	found                     // an entry that was read, not produced
	passed                    // no result: those who wait try again
)

// Hit returns the result of finding e.
func Hit[V any](e *store.Entry[V], source Source) Result[V] {
	r := Result[V]{Entry: e, Source: source, outcome: found}
	if e.Kind == store.NotFound {
		r.Err = fault.ErrNotFound
	}
	return r
}

// Absent reports whether the key is known to have no value.
func (r *Result[V]) Absent() bool { return r.Err != nil && !r.failed() }

// Partial reports whether a batch's producer had a value for the key, beside its error.
func (r *Result[V]) Partial() bool {
	return r.Entry != nil && (r.outcome == partial || r.outcome == misleading)
}

func (r *Result[V]) failed() bool { return r.outcome <= misleading }
