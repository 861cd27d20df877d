package sim

import (
	"cmp"
	"slices"
	"time"

	"github.com/cached/cached/internal/history"
)

// The times that the docs give, or that follow from them.
const (
	// healthyTrip bounds an operation on a healthy server, with its wait behind another.
	healthyTrip = 4 * latency
	// loadTrips bounds the trips from a producer's return to the end of its load.
	loadTrips = 8
	// noticedWithin is how long a breaker may stay open: a probe that was under way, a pause, and the next probe.
	noticedWithin = clientTimeout + 300*ms
	// repeatedWithin bounds a repeat once its server is well: a try that was under way, a pause, and the next try.
	repeatedWithin = 2*clientTimeout + 500*ms
	// resentWithin bounds the retry of an eviction whose caller has left.
	resentWithin = 250 * ms
	// relinkedWithin is the same once a failing channel is well again.
	relinkedWithin = 3*time.Second + noticedWithin
	// trustedFor is how long near copies are served after the last heartbeat.
	trustedFor = time.Second
	// watchedFor is how long a writer looks for a value whose write timed out.
	watchedFor = 30 * time.Second
	// sweptWithin is how soon it then removes that value, once it can reach the server.
	sweptWithin = 5*time.Second + 500*ms
	// witnessEvery is how often an instance checks that a server still has its data.
	witnessEvery = 10 * time.Second
	// skew is how long after an invalidation a load may still be taken for an older one.
	skew = 100*ms + ms
)

// trips bounds n operations of an instance, one after the other, that begin at a time.
func (w *world) trips(n, instance int, begin time.Duration) time.Duration {
	healthy := time.Duration(n) * healthyTrip
	switch {
	case !w.backend.remote():
		return 0
	case !w.faults.of(instance).ofNetwork().during(begin-clientTimeout, begin+healthy).exist():
		return healthy
	}
	return time.Duration(n) * w.longestTimeout()
}

// longestTimeout allows for an operation that waits for, or shares a trip with, one of a call with a longer Timeout.
func (s *scenario) longestTimeout() time.Duration {
	timeout := cmp.Or(s.opts.Timeout, clientTimeout)
	if s.habits.CallOptions {
		return max(timeout, 200*ms)
	}
	return timeout
}

// landed returns when the server surely has a write, or its repeat.
func (w *world) landed(write write) time.Duration {
	if !write.failed {
		return write.End
	}
	stored := entryKey(write.Key)
	if write.Tag != "" {
		stored = recordKey(write.Tag)
	}
	obstacles := w.faults.of(write.By).on(w.serverOf(stored)).where(func(f fault) bool {
		return f.kind != full || write.Effect == history.Marks
	})
	return w.ifStillOpen(write.By, obstacles.calmFor(repeatedWithin, write.End))
}

// swept returns when a value that landed late is surely gone again.
func (w *world) swept(l landing) time.Duration {
	if l.at > l.sent+watchedFor {
		return history.Never
	}
	obstacles := w.faults.of(l.by).on(w.serverOf(l.key))
	return w.ifStillOpen(l.by, obstacles.calmFor(sweptWithin, l.at))
}

// ifStillOpen returns the time by which an instance will have done something, or Never if it closes first.
func (w *world) ifStillOpen(instance int, by time.Duration) time.Duration {
	if w.closedAt(instance) <= by {
		return history.Never
	}
	return by
}

// forgot reports whether a tag's record may have lost the time of its last write: it was
// cleared, the server lost or refused it, or an older record landed on top of it.
func (w *world) forgot(tag string, during history.Span) bool {
	cleared := slices.ContainsFunc(w.writes, func(write write) bool {
		return write.Key == "" && write.Tag == "" && w.disturbs(write).Overlaps(during)
	})
	overwritten := slices.ContainsFunc(w.cluster.landings, func(l landing) bool {
		// Without swaps, making a missing record is a plain write too.
		blind := !l.swap && (l.abandoned || w.backend == bareServers)
		return l.key == recordKey(tag) && blind && during.Overlaps(history.Span{Begin: l.at, End: l.at})
	})
	lost := w.faults.on(w.serverOf(recordKey(tag))).where(func(f fault) bool { return f.empties || f.kind == full })
	return cleared || overwritten || lost.during(during.Begin, during.End).exist()
}

// disturbs returns the time during which a write, or its repeat, may change the server.
func (w *world) disturbs(write write) history.Span {
	span := history.Span{Begin: write.Begin, End: write.End}
	if write.failed {
		span.End = min(w.landed(write), max(w.closedAt(write.By), write.End)+clientTimeout)
		for _, f := range w.faults.of(write.By).during(span.Begin, span.End) {
			span.End = max(span.End, f.End+f.lateBy+latency)
		}
	}
	return span
}

// announced returns when the others have surely heard of a write. Its eviction supersedes their loads as the write would.
func (w *world) announced(write write) time.Duration {
	span := w.disturbs(write)
	if w.opts.Near.MaxEntries == 0 || w.backend != likeRedis {
		return span.End
	}
	if write.left || write.failed {
		span.End += resentWithin
	}
	if troubles := w.faults.on(channelServer).ofNetwork(); troubles.during(span.Begin-relinkedWithin, span.End).exist() {
		span.End = troubles.calmFor(relinkedWithin, span.End)
	}
	return span.End + latency
}
