package cached

import (
	"cmp"
	"time"

	"github.com/cached/cached/internal/clock"
)

// Info tells how one call was served.
type Info struct {
	// Source is where the value, or the load's error, came from. It is zero if
	// the call failed before that.
	Source Source
	// FreshUntil is when the value goes, or went, stale. It is zero if that is
	// never, or if the call returned an error.
	FreshUntil time.Time
	// LoadErr is the error that a [Fallback] value stands in for.
	LoadErr error
}

// Source is a way for a call to be served.
type Source int

// The sources of a value.
const (
	Fresh    Source = iota + 1 // the cache, within FreshFor
	Stale                      // the cache, past FreshFor
	Loaded                     // this call's producer
	Shared                     // another call's producer
	Fallback                   // the cache, within StaleIfError, because the load failed
)

// String returns the source's name in lower case.
func (s Source) String() string {
	return nameOf(int(s), "none", "fresh", "stale", "loaded", "shared", "fallback")
}

func nameOf(i int, names ...string) string {
	if i < 0 || i >= len(names) {
		return "unknown"
	}
	return names[i]
}

// answer is how a call ends for one key.
type answer[V any] struct {
	entry  *entry[V] // nil if there is no value to go with err
	source Source
	err    error // with Fallback, one that the caller is spared
	retry  bool  // there is no answer yet: look the key up again
}

func hit[V any](e *entry[V], source Source) answer[V] {
	return answer[V]{entry: e, source: source, err: e.err()}
}

// deliver returns what the caller gets.
func (c *Cache[V]) deliver(a answer[V]) (value V, err error) {
	if a.source != Fallback {
		err = a.err
	}
	switch {
	case a.entry == nil:
		return value, err
	case c.opts.Copy && (c.keepsLive || a.source == Loaded || a.source == Shared):
		value, copyErr := c.copyOf(a.entry.value)
		return value, cmp.Or(err, copyErr)
	default:
		return a.entry.value, err
	}
}

func (a answer[V]) info() Info {
	info := Info{Source: a.source}
	if a.source == Fallback {
		info.LoadErr = a.err
	} else if a.err != nil {
		return info
	}
	info.FreshUntil = clock.ReadWall().Time(min(a.entry.freshUntil, a.entry.expiresAt))
	return info
}
