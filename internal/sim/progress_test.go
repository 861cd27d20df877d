package sim

import (
	"context"
	"errors"
	"time"

	"github.com/cached/cached"
	"github.com/cached/cached/internal/history"
)

const (
	// readTrips are those of the entry and of its tags, each behind another.
	readTrips = 4
	// writeTrips allow for the key's other writes, the tags' records, swaps that are lost, and the eviction.
	writeTrips = 12
	// closedWithin is the sum of Close's last tries.
	closedWithin = 1500 * ms
)

// checkProgress checks that each call ended in time, and failed only for a reason.
func (w *world) checkProgress() {
	for _, c := range w.calls {
		key := ""
		if len(c.keys) > 0 && !c.tagged {
			key = c.keys[0]
		}
		if bound, why := w.bound(c); c.End > bound {
			w.reportFrom(c.Begin, progress, "a call outlasted "+why, key, min(c.End, bound+time.Minute),
				"%s on instance %d %v, which was due at %v", c.method, c.by, c.Span, bound)
		}
		if c.End < history.Never && !w.explains(c) {
			w.reportFrom(c.Begin, progress, "a call ended with an error that nothing explains", key, c.End,
				"%s on instance %d %v: %v", c.method, c.by, c.Span, c.err)
		}
	}
}

// bound returns when a call must have ended, and why.
func (w *world) bound(c *call) (end time.Duration, why string) {
	end, why = c.Begin+patience, "all patience"
	limit := func(to time.Duration, because string) {
		if to < end {
			end, why = to, because
		}
	}
	if c.method == closeCache.method {
		limit(c.Begin+closedWithin, "the last tries of Close")
		return end, why
	}
	if c.method == shutdown.method {
		limit(c.deadline+closedWithin, "its context, and the last tries of Close")
		return end, why
	}
	var ownTurn time.Duration // Each mark of a tag takes a millisecond of its own, and in memory nothing cuts a write short.
	if c.method == markTagsStale.method && !w.backend.remote() {
		ownTurn = 2 * ms
	}
	limit(max(c.Begin, c.deadline)+ownTurn, "its context")
	limit(max(c.Begin, w.refusesFrom(c.by))+closedWithin, "Close")
	trip := w.tripOf(c)
	// A producer under a refresh waits for the refresh of a stale value, and SoftTimeout does not cut that short.
	hit := c.source == cached.Fresh || (c.source == cached.Stale && !c.nested)
	switch {
	case c.method == markTagsStale.method: // Each mark of a tag takes a millisecond of its own.
		limit(c.Begin+writeTrips*trip+2*ms, "the trips of a write")
	case c.role == writes:
		limit(c.Begin+writeTrips*trip, "the trips of a write")
	case c.role == reads, c.role == manages, hit:
		limit(c.Begin+readTrips*trip, "the trips of a read")
	case c.source == cached.Fallback && c.settings.SoftTimeout > 0 && !c.nested:
		limit(c.Begin+readTrips*trip+c.settings.SoftTimeout, "SoftTimeout")
	case c.settings.LoadTimeout < 0:
	case c.role == produces:
		limit(c.Begin+writeTrips*trip+c.settings.LoadTimeout, "LoadTimeout")
	default:
		limit(c.Begin+readTrips*trip+c.settings.LoadTimeout, "LoadTimeout")
	}
	return end, why
}

// tripOf bounds one operation of a call.
func (w *world) tripOf(c *call) time.Duration {
	if w.faults.of(c.by).ofNetwork().during(c.Begin-clientTimeout, c.End).exist() {
		return w.longestTimeout()
	}
	return w.trips(1, c.by, c.Begin)
}

// explains reports whether the scenario accounts for the way that a call ended.
func (w *world) explains(c *call) bool {
	is := func(target error) bool { return errors.Is(c.err, target) }
	closed := w.closedAt(c.by)
	_, panicked := errors.AsType[*cached.PanicError](c.err)
	switch {
	case c.err == nil:
		return c.role == manages || c.Begin <= w.refusesFrom(c.by)
	case closed <= c.End, c.mistake != "":
		return true
	case c.left && (is(context.Canceled) || is(context.DeadlineExceeded)):
		return true
	case is(errors.ErrUnsupported):
		scans := c.method == "Cache.Clear" || c.method == listKeys.method
		return w.backend == bareServers || (w.backend == likeMemcached && scans)
	}
	if c.role == loads || c.role == produces {
		switch {
		case is(errOrigin), panicked, is(cached.ErrNotFound):
			return true
		case is(cached.ErrHoldFull):
			return w.opts.Hold.Max != 0
		case is(context.DeadlineExceeded) && w.mayTimeOut(c):
			return true
		}
	}
	return c.role != loads && w.faults.of(c.by).during(c.Begin-noticedWithin, c.End).exist()
}

// mayTimeOut reports whether c, or a call whose load it may have shared, had run out of LoadTimeout.
func (w *world) mayTimeOut(c *call) bool {
	for _, other := range w.calls {
		timeout := other.settings.LoadTimeout
		mayLoad := other.role == loads || other == c
		if mayLoad && other.by == c.by && timeout > 0 && other.Begin+timeout <= c.End {
			// Its load may have waited for its turn as long again.
			if c.Begin <= other.Begin+2*timeout+readTrips*w.longestTimeout() {
				return true
			}
		}
	}
	return false
}
