package cachetest

import (
	"log/slog"
	"strings"
	"sync"
)

// Logs records what a logger writes. The zero value is ready to use.
type Logs struct {
	mu   sync.Mutex
	text strings.Builder
}

// Logger returns a logger that writes to l.
func (l *Logs) Logger() *slog.Logger { return slog.New(slog.NewTextHandler(l, nil)) }

func (l *Logs) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *Logs) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

// Count returns how often text was logged.
func (l *Logs) Count(text string) int { return strings.Count(l.String(), text) }
