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
	ErrNotFound = fault.ErrNotFound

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

func panicked(value any, stack []byte) error { return &PanicError{Value: value, Stack: stack} }

func named(name string, err error) error { return fault.Named(name, err) }
