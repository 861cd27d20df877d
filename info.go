package cached

import (
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/load"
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
	Fallback                   // the cache, within StaleIfError, because the load failed or passed SoftTimeout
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

func infoOf(r load.Result) Info {
	info := Info{Source: Source(r.Source)}
	if r.Err != nil && info.Source != Fallback {
		return info
	}
	info.LoadErr = r.Err
	info.FreshUntil = clock.ReadWall().Time(min(r.Entry.FreshUntil, r.Entry.ExpiresAt))
	return info
}
