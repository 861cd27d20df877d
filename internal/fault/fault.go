// Package fault holds the errors that the internal packages return and
// package cached exports.
package fault

import (
	"context"
	"errors"
)

// Each is documented where package cached exports it.
var (
	ErrClosed      = errors.New("cache is closed")
	ErrHoldFull    = errors.New("too many callers are waiting for the key")
	ErrUnavailable = errors.New("backend is unavailable")

	ErrTimeout error = timeoutError{}
)

type timeoutError struct{}

func (timeoutError) Error() string { return "timed out" }
func (timeoutError) Timeout() bool { return true }
func (timeoutError) Unwrap() error { return context.DeadlineExceeded }
