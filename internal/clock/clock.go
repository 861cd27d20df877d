// Package clock is a monotonic clock that costs one read, where time.Now costs two.
// It follows the fake clock of a testing/synctest bubble.
package clock

import (
	"context"
	"math"
	"time"
)

// Time is an instant, in nanoseconds from the start of the process.
type Time int64

// The ends of time. Arithmetic stops at them.
const (
	Never   Time = math.MaxInt64
	LongAgo Time = math.MinInt64
)

var epoch = time.Now()

// Now returns the current instant.
func Now() Time { return Time(time.Since(epoch)) }

// Add returns the instant d after t.
func (t Time) Add(d time.Duration) Time {
	sum := t + Time(d)
	switch {
	case t == Never, d > 0 && sum < t:
		return Never
	case d < 0 && sum > t:
		return LongAgo
	}
	return sum
}

// Deadline returns the instant d after t, or Never if d is not positive.
func (t Time) Deadline(d time.Duration) Time {
	if d <= 0 {
		return Never
	}
	return t.Add(d)
}

// Left returns the time from now until t, which is 0 if t has passed.
func (t Time) Left() time.Duration { return Now().Until(t) }

// Until returns the time from t until a later instant, which is 0 if that is not later.
func (t Time) Until(later Time) time.Duration {
	if later <= t {
		return 0
	}
	if d := time.Duration(later - t); d > 0 {
		return d
	}
	return math.MaxInt64
}

// Context returns a context that ends at t, with the given cause.
func (t Time) Context(parent context.Context, cause error) (context.Context, context.CancelFunc) {
	if t == Never {
		return context.WithCancel(parent)
	}
	return context.WithTimeoutCause(parent, t.Left(), cause)
}

// Sleep waits for d, and reports false if ctx ended first.
func Sleep(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return true
	case <-ctx.Done():
		return false
	}
}

// Wall converts between instants and the wall clock, which other processes
// share but which can be set. One is good for a moment: read it anew each time.
type Wall struct {
	wall time.Time
	now  Time
}

// ReadWall reads both clocks at once.
func ReadWall() Wall {
	wall := time.Now()
	return Wall{wall: wall.Round(0), now: Time(wall.Sub(epoch))}
}

// Now returns the instant at which the clocks were read.
func (w Wall) Now() Time { return w.now }

// Time returns t on the wall clock, or the zero time for Never.
func (w Wall) Time(t Time) time.Time {
	if t == Never {
		return time.Time{}
	}
	return w.wall.Add(-time.Duration(w.now)).Add(time.Duration(t))
}

// UnixMilli returns t in Unix milliseconds, rounded down, or 0 for Never.
func (w Wall) UnixMilli(t Time) int64 {
	if t == Never {
		return 0
	}
	return max(w.Time(t).UnixMilli(), 1)
}

// FromUnixMilli is the inverse of UnixMilli.
func (w Wall) FromUnixMilli(ms int64) Time {
	if ms == 0 {
		return Never
	}
	return w.At(time.UnixMilli(ms))
}

// At returns the instant of a time on the wall clock.
func (w Wall) At(t time.Time) Time { return w.now.Add(t.Sub(w.wall)) }
