package lag

import (
	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/store"
)

// Window bounds a result that may have been read from a replica which had yet to see a write.
type Window struct {
	Ends  clock.Time // after a removal, it is served no longer
	Stale clock.Time // after a mark, it goes stale
}

// None is the window of a result that no write came before.
var None = Window{Ends: clock.Never, Stale: clock.Never}

// open returns the window that a change leaves until a time, for a load that starts at another.
func open(change journal.Change, until, start clock.Time) Window {
	switch {
	case until <= start:
		return None
	case change == journal.Marked:
		return Window{Ends: clock.Never, Stale: until}
	}
	return Window{Ends: until, Stale: until}
}

// With returns the bounds of a result that both windows apply to.
func (w Window) With(other Window) Window {
	return Window{Ends: min(w.Ends, other.Ends), Stale: min(w.Stale, other.Stale)}
}

// Of returns the window that e passes on to a value that is built from it.
func Of(e *store.Entry) Window {
	switch e.Lag {
	case journal.Removed:
		return Window{Ends: e.ExpiresAt, Stale: e.ExpiresAt}
	case journal.Marked:
		return Window{Ends: clock.Never, Stale: min(e.FreshUntil, e.ExpiresAt)}
	default:
		return None
	}
}

// Cut shortens the deadlines of e, which is not shared yet.
func (w Window) Cut(e *store.Entry) {
	if w == None {
		return
	}
	x := *e.Extras
	x.Lag = journal.Marked
	if w.Ends != clock.Never {
		x.Lag = journal.Removed
	}
	e.Extras = &x
	e.FreshUntil = min(e.FreshUntil, w.Stale)
	e.ExpiresAt = min(e.ExpiresAt, w.Ends)
	if e.Kind == store.NotFound {
		e.ExpiresAt = e.FreshUntil // Nothing would refresh it.
	}
}
