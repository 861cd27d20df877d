// Package fault holds the errors that the internal packages return and
// package cached exports.
package fault

import (
	"context"
	"errors"
	"fmt"
)

// Each is documented where package cached exports it.
var (
	ErrNotFound    = errors.New("not found")
	ErrClosed      = errors.New("cache is closed")
	ErrHoldFull    = errors.New("too many callers are waiting for the key")
	ErrUnavailable = errors.New("backend is unavailable")

	ErrTimeout error = timeoutError{}
)

type timeoutError struct{}

func (timeoutError) Error() string { return "timed out" }
func (timeoutError) Timeout() bool { return true }
func (timeoutError) Unwrap() error { return context.DeadlineExceeded }

// Named prefixes an error, if there is one, with a cache's name.
func Named(name string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("cached: %q: %w", name, err)
}

// Recover is deferred to turn a panic in the user's code into *err. Such code
// often runs in a goroutine of the cache's, where nobody else could recover it.
func Recover(err *error) {
	if r := recover(); r != nil {
		*err = fmt.Errorf("panic: %v", r)
	}
}
