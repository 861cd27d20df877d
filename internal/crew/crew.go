// Package crew runs goroutines that somebody waits for.
package crew

import (
	"sync"
	"sync/atomic"
	"time"
)

// maxParallel bounds the goroutines of one Each.
const maxParallel = 32

// Crew counts running goroutines. Unlike a WaitGroup it may gain some while it
// is waited for, and the wait has a limit. The zero value is ready to use.
type Crew struct {
	mu      sync.Mutex
	running int
	idle    chan struct{}
}

// Go runs f in a goroutine.
func (c *Crew) Go(f func()) {
	c.mu.Lock()
	c.running++
	c.mu.Unlock()
	go func() {
		defer c.done()
		f()
	}()
}

func (c *Crew) done() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.running--; c.running == 0 && c.idle != nil {
		close(c.idle)
		c.idle = nil
	}
}

// Wait returns when no goroutine is left, or after limit.
func (c *Crew) Wait(limit time.Duration) {
	c.mu.Lock()
	if c.running > 0 && c.idle == nil {
		c.idle = make(chan struct{})
	}
	idle := c.idle
	c.mu.Unlock()
	if idle != nil {
		select {
		case <-idle:
		case <-time.After(limit):
		}
	}
}

// Each calls f(0) to f(n-1), several at a time, and waits for them all.
func Each(n int, f func(i int)) { EachAtMost(maxParallel, n, f) }

// EachAtMost is Each with a limit on the goroutines, of which the caller's is one.
func EachAtMost(limit, n int, f func(i int)) {
	var (
		next atomic.Int64
		wg   sync.WaitGroup
	)
	work := func() {
		for i := int(next.Add(1)) - 1; i < n; i = int(next.Add(1)) - 1 {
			f(i)
		}
	}
	for range min(n, limit) - 1 {
		wg.Go(work)
	}
	work()
	wg.Wait()
}

// GrowStack gives a new goroutine the stack that a store's call needs, while there is
// nothing on it to copy. Growing it step by step is a fifth of a miss in memory.
func GrowStack() { touch(0) }

//go:noinline
func touch(i int) byte {
	var frame [8 << 10]byte
	return frame[i]
}
