package cached

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/counter"
)

const (
	// warnEvery is the least time between two warnings with the same message.
	warnEvery = time.Minute
	// maxLoggedKey is how much of a key a log line holds.
	maxLoggedKey = 200
)

// events counts, reports and logs what a cache does.
type events struct {
	counts   counter.Set
	cache    string
	observer Observer
	log      *slog.Logger

	mu     sync.Mutex
	warned map[string]*warning // by message, of which there are a fixed few
}

type warning struct {
	quietUntil clock.Time
	suppressed int
}

func newEvents(name string, opts Options) *events {
	return &events{cache: name, observer: opts.Observer, log: opts.Logger, warned: map[string]*warning{}}
}

// start returns the start of an event. It reads the clock only if somebody wants durations.
func (e *events) start() clock.Time {
	if e.observer.OnEvent == nil {
		return 0
	}
	return clock.Now()
}

func (e *events) emit(ctx context.Context, kind EventKind, start clock.Time, err error) {
	e.counts.Inc(int(kind))
	if e.observer.OnEvent != nil {
		e.observe(func() {
			e.observer.OnEvent(ctx, Event{Cache: e.cache, Kind: kind, Duration: time.Duration(clock.Now() - start), Err: err})
		})
	}
}

// observe calls into the observer, often on a goroutine where nobody else could recover a panic.
func (e *events) observe(call func()) {
	defer func() {
		if r := recover(); r != nil {
			e.warn("observer panicked", "panic", r)
		}
	}()
	call()
}

func (e *events) read(ctx context.Context, s state, near bool, start clock.Time) {
	e.emit(ctx, [...]EventKind{missing: EventMiss, stale: EventStaleHit, fresh: EventFreshHit}[s], start, nil)
	if near {
		e.emit(ctx, EventNearHit, start, nil)
	}
}

func (e *events) startLoad(ctx context.Context, keys int, refresh bool) (context.Context, func(error)) {
	var (
		observed context.Context
		end      func(error)
	)
	if e.observer.OnLoad != nil {
		e.observe(func() { observed, end = e.observer.OnLoad(ctx, LoadInfo{Cache: e.cache, Keys: keys, Refresh: refresh}) })
	}
	if observed != nil {
		ctx = observed
	}
	return ctx, func(err error) {
		if end != nil {
			e.observe(func() { end(err) })
		}
	}
}

// backendError counts a store's error, unless the caller or Close caused it, and reports whether it did.
func (e *events) backendError(ctx context.Context, start clock.Time, err error) bool {
	timedOut := errors.Is(err, ErrTimeout)
	if errors.Is(err, ErrClosed) || (!timedOut && ctx.Err() != nil && errors.Is(err, ctx.Err())) {
		return false
	}
	e.emit(ctx, EventBackendError, start, err)
	if timedOut {
		e.emit(ctx, EventTimeout, start, err)
	}
	return true
}

// swallowed counts and logs a store's error that no caller sees.
// A server that is skipped has had its line already.
func (e *events) swallowed(ctx context.Context, what, key string, start clock.Time, err error) {
	if e.backendError(ctx, start, err) && !errors.Is(err, ErrUnavailable) {
		e.warn(what+" failed", "key", loggable(key), "error", err)
	}
}

// warn logs message, unless it was logged a moment ago.
func (e *events) warn(message string, args ...any) {
	now := clock.Now()
	e.mu.Lock()
	last := e.warned[message]
	if last != nil && now < last.quietUntil {
		last.suppressed++
		e.mu.Unlock()
		return
	}
	e.warned[message] = &warning{quietUntil: now.Add(warnEvery)}
	e.mu.Unlock()
	if last != nil && last.suppressed > 0 {
		args = append(args, "suppressed", last.suppressed)
	}
	e.logger().Warn(message, args...)
}

func (e *events) serverDown(server string, cause error) {
	e.logger().Warn("cache server is down: skipping it", "server", server, "error", cause)
}

func (e *events) serverUp(server string) { e.logger().Info("cache server is back", "server", server) }

// logger looks the default up each time: a package-level cache is made before main sets it.
func (e *events) logger() *slog.Logger { return cmp.Or(e.log, slog.Default()).With("cache", e.cache) }

func loggable(key string) string { return key[:min(len(key), maxLoggedKey)] }
