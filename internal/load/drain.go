package load

import (
	"context"
	"sync"
	"sync/atomic"
)

// work counts the calls and the jobs that began before Drain, and have yet to end.
type work struct {
	count    atomic.Int64
	draining atomic.Bool
	once     sync.Once
	idle     chan struct{} // closed when there are none left while draining
}

// Begin has Drain wait for something, unless that has been called already. Pass the result to End.
func (e *Engine) Begin() (awaited bool) {
	if e.work.draining.Load() {
		return false
	}
	e.work.count.Add(1)
	return true
}

// End follows Begin.
func (e *Engine) End(awaited bool) {
	if w := e.work; awaited && w.count.Add(-1) == 0 && w.draining.Load() {
		w.once.Do(func() { close(w.idle) })
	}
}

// Drain starts no more refreshes, and waits for the calls, loads and refreshes under way.
// It reports false if ctx ended first.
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
