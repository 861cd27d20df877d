package cached

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/cached/cached/internal/load"
	"github.com/cached/cached/internal/store"
)

// KeyErrors is an error for a batch's producer to return beside its values. Each of its keys fails
// for itself, as if its own producer had returned that error. The others are stored and served.
// An empty one is no error, and nor is a nil error in it.
//
// From the error of a batch call, [errors.As] gets one with the keys that failed so.
type KeyErrors[K comparable] map[K]error

// Error names the first few keys, with their errors.
func (e KeyErrors[K]) Error() string {
	const few = 3
	var lines []string
	for key, err := range e {
		if err != nil {
			lines = append(lines, fmt.Sprintf("key %v: %v", key, err))
		}
	}
	if len(lines) == 0 {
		return "no key failed"
	}
	slices.Sort(lines)
	if len(lines) > few {
		lines = append(lines[:few], fmt.Sprintf("and %d more", len(lines)-few))
	}
	return strings.Join(lines, "; ")
}

// Unwrap returns the keys' errors, in no order.
func (e KeyErrors[K]) Unwrap() []error {
	errs := make([]error, 0, len(e))
	for _, err := range e {
		if err != nil {
			errs = append(errs, err)
		}
	}
	return errs
}

// failedKeys is the error of a batch call. It is no KeyErrors itself: if a producer returns
// it, its keys are another cache's, and the producer's own would all pass for not found.
type failedKeys struct{ error }

func (e *failedKeys) Unwrap() error { return e.error }

// splitError returns a producer's error as the engine takes it. A bare KeyErrors becomes an error for each of keys.
func splitError[K comparable](keys []K, entries []*store.Entry, err error) error {
	if ofAnyKeys, ok := err.(interface{ none() bool }); ok && ofAnyKeys.none() {
		return nil
	}
	byKey, ok := onlyKeyErrors[K](err)
	if !ok {
		return err
	}
	stray := strayError(keys, byKey)
	each := make(load.KeyErrors, len(keys))
	for i, key := range keys {
		each[i] = byKey[key]
		if each[i] == nil && entries[i] == nil {
			each[i] = stray
		}
		_ = errors.Is(each[i], ErrNotFound) // A nil pointer in the error panics here, where that is caught.
	}
	return each
}

func (e KeyErrors[K]) none() bool { return len(e.Unwrap()) == 0 }

// strayError returns the failure of a key that was not asked for. It may be meant
// for a key that the producer left out, which then must not pass for "not found".
func strayError[K comparable](keys []K, byKey KeyErrors[K]) error {
	strays := maps.Clone(byKey)
	for _, key := range keys {
		delete(strays, key)
	}
	for key, err := range strays {
		if err != nil && !errors.Is(err, ErrNotFound) {
			return fmt.Errorf("the producer has an error for the key %v, which it was not asked for: %w", key, err)
		}
	}
	return nil
}

func onlyKeyErrors[K comparable](err error) (_ KeyErrors[K], ok bool) {
	switch err := err.(type) { //nolint:errorlint // errors.As would overlook an error that is joined to it.
	case KeyErrors[K]:
		return err, true
	case *failedKeys: // What it wraps is another call's.
	case interface{ Unwrap() error }:
		return onlyKeyErrors[K](err.Unwrap())
	case interface{ Unwrap() []error }:
		if joined := err.Unwrap(); len(joined) == 1 {
			return onlyKeyErrors[K](joined[0])
		}
	}
	return nil, false
}

// errorOf returns the error of a batch call. keysOf gives the caller's keys of a name.
func errorOf[K comparable](b *batchResult, keysOf func(name string) []K) error {
	if len(b.failed) == 0 {
		return b.err
	}
	byKey := KeyErrors[K]{}
	for name, err := range b.failed {
		for _, key := range keysOf(name) {
			byKey[key] = err
		}
	}
	if b.err != nil {
		return errors.Join(&failedKeys{byKey}, b.err)
	}
	return &failedKeys{byKey}
}
