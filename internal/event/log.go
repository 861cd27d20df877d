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
	// fewKeys is how many lines WarnEachKey logs in that time.
	fewKeys = 10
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
	quietUntil         clock.Time
	logged, suppressed int
}

// Cache returns the cache's name.
func (l *Log) Cache() string { return l.cache }

// Logger looks the default up each time: a package-level cache is made before main sets it.
func (l *Log) Logger() *slog.Logger { return cmp.Or(l.logger, slog.Default()).With("cache", l.cache) }

// Warn logs message, unless it was logged a moment ago.
func (l *Log) Warn(message string, args ...any) { l.warn(1, message, args) }

// WarnKey is Warn with the start of a key.
func (l *Log) WarnKey(message, key string, args ...any) { l.warn(1, message, withKey(key, args)) }

// WarnEachKey is WarnKey for a message whose keys each matter. It lets a few through at a time.
func (l *Log) WarnEachKey(message, key string, args ...any) {
	l.warn(fewKeys, message, withKey(key, args))
}

// withKey copies the key, since a handler may keep it.
func withKey(key string, args []any) []any {
	return append([]any{"key", strings.Clone(key[:min(len(key), maxLoggedKey)])}, args...)
}

func (l *Log) warn(burst int, message string, args []any) {
	admitted, suppressed := l.admit(message, burst)
	if suppressed > 0 {
		args = append(args, "suppressed", suppressed)
	}
	if admitted {
		l.Logger().Warn(message, args...)
	}
}

// admit reports whether message may be logged now, and if so how often it was not since the last time.
func (l *Log) admit(message string, burst int) (admitted bool, suppressed int) {
	now := clock.Now()
	l.mu.Lock()
	defer l.mu.Unlock()
	last := l.warned[message]
	switch {
	case last == nil:
	case now >= last.quietUntil:
		suppressed = last.suppressed
	case last.logged < burst:
		last.logged++
		return true, 0
	default:
		last.suppressed++
		return false, 0
	}
	l.warned[message] = &warning{quietUntil: now.Add(warnEvery), logged: 1}
	return true, suppressed
}
