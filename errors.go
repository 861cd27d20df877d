package cached

import (
	"errors"
	"fmt"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/fault"
)

// Test for these with [errors.Is].
var (
	// ErrNotFound is what a producer returns, or wraps, to say that a key has no
	// value. It removes the cached one, and is remembered for [Options.NotFoundFor].
	ErrNotFound = errors.New("not found")

	// ErrHoldFull means that [Hold.Max] callers were already queued for the key.
	ErrHoldFull = fault.ErrHoldFull

	// ErrClosed means that the cache is closed.
	ErrClosed = fault.ErrClosed

	// ErrTimeout means that a backend operation or a load ran out of time.
	// It is also [context.DeadlineExceeded].
	ErrTimeout = fault.ErrTimeout

	// ErrUnavailable means that the key's server keeps failing, and was not tried.
	ErrUnavailable = fault.ErrUnavailable

	// ErrTooLarge means that a key is over 64 KiB, or a value is over 64 MiB or the backend's limit.
	ErrTooLarge = backend.ErrTooLarge
)

var errNilProducer = errors.New("the producer is nil")

// PanicError is the error of a producer that panicked or called [runtime.Goexit].
type PanicError struct {
	Value any    // what was passed to panic
	Stack []byte // the producer's stack at that moment
}

// Error describes the panic, without its stack.
func (e *PanicError) Error() string { return fmt.Sprintf("cached: producer panicked: %v", e.Value) }

// named prefixes an error, if there is one, with the cache's name.
func named(name string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("cached: %q: %w", name, err)
}

// recoverAs turns a panic in the user's code into *err. Such code often runs in
// a goroutine of the cache's, where nobody else could recover it.
func recoverAs(err *error) {
	if r := recover(); r != nil {
		*err = fmt.Errorf("panic: %v", r)
	}
}
