package load

import (
	"context"
	"sync"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/fault"
)

// lazyContext has a caller's values and a deadline of its own. It makes the standard
// context behind it on first use, since that costs a third of a miss in memory.
type lazyContext struct {
	values   context.Context
	deadline clock.Time

	mu    sync.Mutex
	inner context.Context
	stop  context.CancelCauseFunc
	cause error
}

func (c *lazyContext) standard() context.Context {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.inner == nil {
		c.inner, c.stop = context.WithCancelCause(c.values)
		c.stopLocked()
		c.inner, _ = c.deadline.Context(c.inner, fault.ErrTimeout) // stop releases it.
	}
	return c.inner
}

// cancel ends the context, unless it has ended already.
func (c *lazyContext) cancel(cause error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.cause == nil {
		c.cause = cause
		c.stopLocked()
	}
}

// stopLocked leaves a timeout to the context's own deadline, so that its Err says so.
func (c *lazyContext) stopLocked() {
	if c.stop != nil && c.cause != nil && c.cause != fault.ErrTimeout { //nolint:errorlint // That very error.
		c.stop(c.cause)
	}
}

func (c *lazyContext) Deadline() (time.Time, bool) { return c.standard().Deadline() }
func (c *lazyContext) Done() <-chan struct{}       { return c.standard().Done() }
func (c *lazyContext) Err() error                  { return c.standard().Err() }
