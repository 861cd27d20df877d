// Package event counts, reports and logs what a cache does.
package event

import (
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/counter"
	"github.com/cached/cached/internal/fault"
)

// Kind is cached.EventKind.
type Kind int

// Each is documented where package cached exports it.
const (
	FreshHit Kind = iota + 1
	StaleHit
	NearHit
	Miss
	Load
	SharedWait
	LoadError
	Refresh
	Refusal
	Fallback
	BackendError
	Timeout
	RefusedValue
	SoftTimeout
	StandbyHit
	SkippedLoad
	RepeatedWrite
	DroppedRepeat
	Audit
	Mismatch
	Bypass
	Eviction
)

// Hooks are cached.Observer. Each may be nil.
type Hooks struct {
	OnEvent    func(ctx context.Context, kind Kind, took time.Duration, err error)
	OnLocalHit func(kind Kind)
	OnLoad     func(ctx context.Context, keys int, refresh bool) (context.Context, func(error))
}

// Recorder takes the events of one cache.
type Recorder struct {
	Log
	counts counter.Set
	hooks  Hooks

	unreported atomic.Int64 // evictions
}

// NewRecorder returns the recorder of the named cache. A nil logger is the default one.
func NewRecorder(cache string, logger *slog.Logger, hooks Hooks) *Recorder {
	return &Recorder{Log: Log{cache: cache, logger: logger, warned: map[string]*warning{}}, hooks: hooks}
}

// Count returns the number of such events so far.
func (r *Recorder) Count(kind Kind) uint64 { return r.counts.Load(int(kind)) }

// Start returns the start of an event. It reads the clock only if somebody wants durations.
func (r *Recorder) Start() clock.Time {
	if r.hooks.OnEvent == nil {
		return 0
	}
	return clock.Now()
}

// Emit records an event that began at start.
func (r *Recorder) Emit(ctx context.Context, kind Kind, start clock.Time, err error) {
	r.counts.Inc(int(kind))
	if r.hooks.OnEvent != nil {
		r.report(ctx, kind, time.Duration(clock.Now()-start), err)
	}
}

// Evicted records an eviction. Its caller holds a lock, so the observer hears of it on another goroutine.
func (r *Recorder) Evicted() {
	r.counts.Inc(int(Eviction))
	if r.hooks.OnEvent == nil || r.unreported.Add(1) > 1 {
		return
	}
	go func() {
		for more := true; more; more = r.unreported.Add(-1) > 0 {
			r.report(context.Background(), Eviction, 0, nil)
		}
	}()
}

// Untimed reports whether a hit that is served in this process is for Tally, and needs no start.
func (r *Recorder) Untimed() bool { return r.hooks.OnEvent == nil || r.hooks.OnLocalHit != nil }

// Tally records such a hit.
func (r *Recorder) Tally(kind Kind) {
	r.counts.Inc(int(kind))
	if r.hooks.OnLocalHit != nil {
		r.tell(kind)
	}
}

// StartLocal is Start for a read that can only hit in this process.
func (r *Recorder) StartLocal() clock.Time {
	if r.Untimed() {
		return 0
	}
	return clock.Now()
}

// LocalHit records the hit of such a read. Its end is the time that the store read anyway.
func (r *Recorder) LocalHit(ctx context.Context, kind Kind, start, end clock.Time) {
	r.counts.Inc(int(kind))
	if r.hooks.OnLocalHit != nil {
		r.tell(kind)
	} else if r.hooks.OnEvent != nil {
		r.report(ctx, kind, time.Duration(end-start), nil)
	}
}

func (r *Recorder) report(ctx context.Context, kind Kind, took time.Duration, err error) {
	defer r.recoverObserver()
	r.hooks.OnEvent(ctx, kind, took, err)
}

func (r *Recorder) tell(kind Kind) {
	defer r.recoverObserver()
	r.hooks.OnLocalHit(kind)
}

// StartLoad returns the context for a producer, and a func for EndLoad.
func (r *Recorder) StartLoad(ctx context.Context, keys int, refresh bool) (observed context.Context, end func(error)) {
	if r.hooks.OnLoad == nil {
		return ctx, nil
	}
	defer func() {
		if observed == nil {
			observed = ctx
		}
	}()
	defer r.recoverObserver()
	return r.hooks.OnLoad(ctx, keys, refresh)
}

// EndLoad tells the observer how a producer ended.
func (r *Recorder) EndLoad(end func(error), err error) {
	if end != nil {
		defer r.recoverObserver()
		end(err)
	}
}

// recoverObserver is needed because an observer often runs on a goroutine where nobody else could recover.
func (r *Recorder) recoverObserver() {
	if p := recover(); p != nil {
		r.Warn("observer panicked", "panic", p)
	}
}

// Failed counts a store's error, unless the caller or Close caused it, and reports whether it did.
func (r *Recorder) Failed(ctx context.Context, start clock.Time, err error) bool {
	timedOut := errors.Is(err, fault.ErrTimeout)
	if errors.Is(err, fault.ErrClosed) || (!timedOut && ctx.Err() != nil && errors.Is(err, ctx.Err())) {
		return false
	}
	r.Emit(ctx, BackendError, start, err)
	if timedOut {
		r.Emit(ctx, Timeout, start, err)
	}
	return true
}

// Swallowed counts and logs a store's error that no caller sees.
// A server that is skipped has had its line already.
func (r *Recorder) Swallowed(ctx context.Context, what, key string, start clock.Time, err error) {
	if r.Failed(ctx, start, err) && !errors.Is(err, fault.ErrUnavailable) {
		r.WarnKey(what+" failed", key, "error", err)
	}
}
