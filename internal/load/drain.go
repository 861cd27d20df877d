package load

import (
	"context"
	"sync"
	"sync/atomic"
)

// work counts the callers and jobs that Drain waits for: those that began before it, and the jobs of such callers.
type work struct {
	count    atomic.Int64
	draining atomic.Bool
	once     sync.Once
	idle     chan struct{} // closed when there are none left while draining
}

// begin counts something new, and reports whether it did.
func (w *work) begin() bool {
	if w.draining.Load() {
		return false
	}
	w.count.Add(1)
	return true
}

func (w *work) end() {
	if w.count.Add(-1) == 0 && w.draining.Load() {
		w.once.Do(func() { close(w.idle) })
	}
}

// Drain starts no more refreshes, and waits for the loads and refreshes under way. It reports false if ctx ended first.
func (e *Engine) Drain(ctx context.Context) bool {
	e.work.draining.Store(true)
	if e.work.count.Load() == 0 {
		return true
	}
	select {
	case <-e.work.idle:
	case <-e.life.Done():
	case <-ctx.Done():
		return false
	}
	return true
}
