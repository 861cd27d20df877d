package load

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/fault"
)

// jobContext has a caller's values and a job's deadline. It makes the standard
// context behind it on first use, since that costs a third of a miss in memory.
type jobContext struct {
	values   context.Context
	deadline clock.Time

	made      atomic.Bool
	contextMu sync.Mutex
	inner     context.Context
	stop      context.CancelCauseFunc
	cause     error
}

func (c *jobContext) standard() context.Context {
	if c.made.Load() {
		return c.inner
	}
	c.contextMu.Lock()
	defer c.contextMu.Unlock()
	if c.inner == nil {
		c.inner, c.stop = context.WithCancelCause(c.values)
		c.stopLocked()
		c.inner, _ = c.deadline.Context(c.inner, fault.ErrTimeout) // stop releases it.
		c.made.Store(true)
	}
	return c.inner
}

// cancel ends the context, and returns the cause that it was first ended with.
func (c *jobContext) cancel(cause error) error {
	c.contextMu.Lock()
	defer c.contextMu.Unlock()
	if c.cause == nil {
		c.cause = cause
		c.stopLocked()
	}
	return c.cause
}

// stopLocked leaves a timeout to the context's own deadline, so that its Err says so.
func (c *jobContext) stopLocked() {
	if c.stop != nil && c.cause != nil && c.cause != fault.ErrTimeout { //nolint:errorlint // That very error.
		c.stop(c.cause)
	}
}

func (c *jobContext) Deadline() (time.Time, bool) { return c.standard().Deadline() }
func (c *jobContext) Done() <-chan struct{}       { return c.standard().Done() }
func (c *jobContext) Err() error                  { return c.standard().Err() }
func (c *jobContext) Value(key any) any           { return c.standard().Value(key) }
