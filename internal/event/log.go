package event

import (
	"cmp"
	"log/slog"
	"strings"
	"sync"
	"time"

	"github.com/cached/cached/internal/clock"
)

const (
	// warnEvery is the least time between two warnings with the same message.
	warnEvery = time.Minute
	// maxLoggedKey is how much of a key a log line holds.
	maxLoggedKey = 200
)

// Log is a cache's logger, with a limit on how often a warning repeats.
type Log struct {
	cache  string
	logger *slog.Logger

	mu     sync.Mutex
	warned map[string]*warning // by message, of which there are a fixed few
}

type warning struct {
	quietUntil clock.Time
	suppressed int
}

// Cache returns the cache's name.
func (l *Log) Cache() string { return l.cache }

// Logger looks the default up each time: a package-level cache is made before main sets it.
func (l *Log) Logger() *slog.Logger { return cmp.Or(l.logger, slog.Default()).With("cache", l.cache) }

// Warn logs message, unless it was logged a moment ago.
func (l *Log) Warn(message string, args ...any) {
	now := clock.Now()
	l.mu.Lock()
	last := l.warned[message]
	if last != nil && now < last.quietUntil {
		last.suppressed++
		l.mu.Unlock()
		return
	}
	l.warned[message] = &warning{quietUntil: now.Add(warnEvery)}
	l.mu.Unlock()
	if last != nil && last.suppressed > 0 {
		args = append(args, "suppressed", last.suppressed)
	}
	l.Logger().Warn(message, args...)
}

// WarnKey is Warn with the start of a key. It copies that, since a handler may keep it.
func (l *Log) WarnKey(message, key string, args ...any) {
	l.Warn(message, append([]any{"key", strings.Clone(key[:min(len(key), maxLoggedKey)])}, args...)...)
}
