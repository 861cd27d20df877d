package guard

import (
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cached/cached/internal/clock"
)

const (
	// beats is the number of beats in a timeout. A trip waits for a processor several
	// times, so a lag of one beat is enough to make it miss its deadline.
	beats = 10
	// minBeat is above the error of an idle process's timers.
	minBeat = 3 * time.Millisecond
)

// pulse finds out when this process runs late, because it is paused or its processors
// are all busy. It beats from the start of a trip until a timeout after the last one.
type pulse struct {
	wanted atomic.Bool // a trip has started since the last beat

	mu      sync.Mutex
	timer   *time.Timer
	period  time.Duration
	due     clock.Time
	left    int // beats; 0 while it rests
	stopped bool
	lag     time.Duration // of the last beat that was late by over a period
	lagAt   clock.Time
}

// cover makes the pulse beat for the next timeout.
func (p *pulse) cover(timeout time.Duration) {
	if p.wanted.Load() {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.wanted.Store(true)
	p.period = max(timeout/beats, minBeat)
	if p.left == 0 && !p.stopped {
		p.left = beats
		p.armLocked()
	}
}

func (p *pulse) armLocked() {
	p.due = clock.Now().Add(p.period)
	if p.timer == nil {
		p.timer = time.AfterFunc(p.period, p.beat)
	} else {
		p.timer.Reset(p.period)
	}
}

func (p *pulse) beat() {
	runtime.Gosched() // A timer's goroutine jumps the run queue, in which one woken by the network has to wait.
	p.mu.Lock()
	defer p.mu.Unlock()
	p.noteLagLocked()
	if p.left--; p.wanted.Swap(false) {
		p.left = beats
	}
	if p.left > 0 && !p.stopped {
		p.armLocked()
	}
}

func (p *pulse) noteLagLocked() {
	now := clock.Now()
	if lag := time.Duration(now - p.due); p.left > 0 && lag > p.period {
		p.lag, p.lagAt = lag, now
	}
}

// lagSince returns how late the process has run since t, or 0 if it has kept time.
func (p *pulse) lagSince(t clock.Time) time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.noteLagLocked() // After a pause the caller may well run before the beat does.
	if p.lagAt < t {
		return 0
	}
	return p.lag
}

func (p *pulse) stop() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.stopped = true
	if p.timer != nil {
		p.timer.Stop()
	}
}
