// Package parallel runs goroutines that somebody waits for.
package parallel

import (
	"sync"
	"sync/atomic"
	"time"
)

// maxParallel bounds the goroutines of one Each.
const maxParallel = 32

// Group counts running goroutines. Unlike a WaitGroup it may gain some while it
// is waited for, and the wait has a limit. The zero value is ready to use.
type Group struct {
	mu      sync.Mutex
	running int
	idle    chan struct{}
}

// Go runs f in a goroutine.
func (g *Group) Go(f func()) {
	g.mu.Lock()
	g.running++
	g.mu.Unlock()
	go func() {
		defer g.done()
		f()
	}()
}

func (g *Group) done() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.running--
	if g.running == 0 && g.idle != nil {
		close(g.idle)
		g.idle = nil
	}
}

// Wait returns when no goroutine is left, or after limit.
func (g *Group) Wait(limit time.Duration) {
	g.mu.Lock()
	if g.running > 0 && g.idle == nil {
		g.idle = make(chan struct{})
	}
	idle := g.idle
	g.mu.Unlock()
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
		for {
			i := int(next.Add(1)) - 1
			if i >= n {
				return
			}
			f(i)
		}
	}
	for range min(n, limit) - 1 {
		wg.Go(work)
	}
	work()
	wg.Wait()
}
