package sim

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/cached/cached"
	"github.com/cached/cached/internal/history"
)

// This file has the cases in which the docs let an answer lack an edit. It takes a fault
// of one server for a fault of all, and leaves the exact life of a copy to TestFleet.

// caughtUp returns when the cache of key had been told of e, and every replica had it.
func (l *layers) caughtUp(e *edit, key string) time.Duration {
	end := e.told[layerOf(key)].End
	if l.opts.ReplicaLag > 0 {
		end += l.opts.ReplicaLag + 2*ms // A deadline is rounded, and each mark of a tag takes a millisecond of its own.
	}
	return end
}

// due returns when no answer for key may lack e any more. A load that starts within the lag goes by the
// latest write that it finds, or by its own start if it cannot read the records. That may add up to one more lag.
func (l *layers) due(e *edit, key string) time.Duration {
	caughtUp := l.caughtUp(e, key)
	if l.opts.ReplicaLag == 0 {
		return caughtUp
	}
	latest := caughtUp + l.opts.ReplicaLag
	if l.faults.ofNetwork().during(e.at-noticedWithin, caughtUp).exist() {
		return latest + l.trips(1, every, caughtUp)
	}
	due := caughtUp
	for row, edits := range l.edits {
		for _, next := range edits {
			if next.told != nil && next.at <= caughtUp && (strings.Contains(key, row) || next.notice == byClear) {
				due = max(due, l.caughtUp(next, key))
			}
		}
	}
	return min(due, latest)
}

// accounts reports whether an answer has e, or lacks it for a reason at some step of the way from the origin.
// mayCopy says whether a near copy may have given the answer.
func (l *layers) accounts(lk *lookup, e *edit, mayCopy bool) bool {
	if lk.by != e.by && lk.End >= e.at && (l.onStandby(lk) || (mayCopy && lk.Begin <= l.evictedBy(e, lk))) {
		return true
	}
	mayBeOff := slices.Contains(l.modesDuring(lk.Span, lk.by, lk.key), cached.ModeOff)
	return slices.ContainsFunc(l.buildsOf(lk), func(b *build) bool {
		if l.outran(b, e) || l.landedLate(b, e, lk) || l.lostRecord(b, e) || (mayBeOff && l.joinedUnaware(lk, b, e)) {
			return true
		}
		if part := b.partWith(e.row); part != nil {
			return l.accounts(part, e, mayCopy && mayBeOff) // In ModeOff the outer value stays in its process.
		}
		return b.versions[e.row] >= e.version
	})
}

// evictedBy returns when the reader surely has no near copy from before e.
func (l *layers) evictedBy(e *edit, lk *lookup) time.Duration {
	if l.opts.Near.MaxEntries == 0 || !l.backend.remote() {
		return 0
	}
	told := e.told[layerOf(lk.key)]
	if l.backend == likeRedis && !l.faults.ofNetwork().during(told.Begin-relinkedWithin, told.End+latency).exist() {
		return told.End + latency
	}
	return told.End + l.trips(1, lk.by, told.End) + cmp.Or(l.opts.Near.For, 10*time.Second)
}

// onStandby reports whether the reader may take a server to be out.
func (l *layers) onStandby(lk *lookup) bool {
	outages := l.faults.of(lk.by).lasting(func(fault) time.Duration { return noticedWithin + l.opts.StandbyFor })
	return l.opts.StandbyFor > 0 && outages.during(lk.Begin, lk.End).exist()
}

// extent is the time from a load's last read of the server until its result is stored.
func (l *layers) extent(b *build) history.Span {
	return history.Span{Begin: b.Begin - l.trips(2, b.by, b.Begin), End: b.End + l.trips(loadTrips, b.by, b.End)}
}

// outran reports whether b is another instance's load, which a write of its key cannot beat without a Lease.
func (l *layers) outran(b *build, e *edit) bool {
	return !l.leased() && !e.notice.tagged() && !b.set && b.by != e.by && l.extent(b).Overlaps(e.told[layerOf(b.key)])
}

// joinedUnaware reports whether lk shared a load in ModeOff. That asks no server,
// so it knows nothing of another instance's write, or of the lag.
func (l *layers) joinedUnaware(lk *lookup, b *build, e *edit) bool {
	joined := b.by == lk.by && b.Begin < lk.Begin && lk.Begin <= b.End && lk.End >= e.at
	unaware := lk.by != e.by || l.opts.ReplicaLag > 0
	return joined && unaware && b.Begin <= max(l.caughtUp(e, lk.key), l.evictedBy(e, lk))
}

// landedLate reports whether b reached the server after its writer had given up, and lk came before it was removed.
func (l *layers) landedLate(b *build, e *edit, lk *lookup) bool {
	return !e.notice.tagged() && slices.ContainsFunc(l.cluster.landings, func(landed landing) bool {
		if landed.swap || !landed.abandoned || landed.at < e.at || landed.key != storedKey(b.key) {
			return false
		}
		same := landed.content.id == b.id || (landed.content.notFound && b.notFound && landed.by == b.by)
		return same && lk.Begin <= l.swept(landed)+cmp.Or(l.opts.Near.For, 10*time.Second)
	})
}

// lostRecord reports whether only the time in a record ties b to e, and the server may have lost that time.
func (l *layers) lostRecord(b *build, e *edit) bool {
	told := e.told[layerOf(b.key)]
	during := history.Span{Begin: told.Begin, End: l.extent(b).End}
	lagged := l.opts.ReplicaLag > 0 && l.extent(b).Begin <= l.caughtUp(e, b.key)
	addedTag := e.notice.tagged() && (l.ProducerTags || l.Switching) && b.Begin <= l.caughtUp(e, b.key)
	if during.End < during.Begin || (!lagged && !addedTag) {
		return false
	}
	emptied := l.faults.where(func(f fault) bool { return f.empties }).during(during.Begin, during.End).exist()
	// A full server takes an invalidation as the removal of its record, which leaves no time until the repeat.
	refused := l.faults.where(func(f fault) bool { return f.kind == full }).during(told.Begin, told.End).exist()
	if emptied || (e.notice.tagged() && (refused || l.clearedRecords(layerOf(b.key), during))) {
		return true
	}
	return slices.ContainsFunc(l.cluster.landings, func(landed landing) bool {
		if landed.swap || landed.at < during.Begin || landed.at > during.End || !strings.HasPrefix(landed.key, ":") {
			return false
		}
		// Without swaps, making a missing record is a plain write, which can land on top of an invalidation.
		raced := l.backend == bareServers && landed.by != e.by && strings.HasSuffix(landed.key, ":"+e.row)
		return landed.abandoned || (raced && e.notice.tagged())
	})
}

// clearedRecords reports whether a Clear took the tag records of a layer during a time. It leaves a group's.
func (l *layers) clearedRecords(layer int, during history.Span) bool {
	clears := func(e *edit) bool { return e.notice == byClear && e.told != nil && e.told[layer].Overlaps(during) }
	for _, edits := range l.edits {
		if l.opts.Group == "" && slices.ContainsFunc(edits, clears) {
			return true
		}
	}
	return false
}

// seenBy returns when an audit that reads its key again has surely found the write of e.
func (l *layers) seenBy(e *edit, m mismatch) time.Duration {
	end := e.told[layerOf(m.keys[0])].End
	return end + l.trips(readTrips, m.by, end)
}

// mayHaveMissed reports whether a value without e may rightly have been in the cache at the time of a mismatch.
func (l *layers) mayHaveMissed(e *edit, m mismatch) bool {
	troubles := l.faults.lasting(func(f fault) time.Duration { return f.lateBy + noticedWithin + l.opts.StandbyFor })
	if troubles.during(e.at, m.at).exist() {
		return true
	}
	for _, b := range l.builds {
		if strings.Contains(b.key, e.row) && b.End <= m.at && (l.outran(b, e) || l.lostRecord(b, e)) {
			return true
		}
	}
	// Only a producer whose result goes to a server is kept from sharing such a load.
	return l.memory != nil && slices.ContainsFunc(l.lookups, func(lk *lookup) bool {
		if !lk.nested || !strings.Contains(lk.key, e.row) || lk.End > m.at {
			return false
		}
		mayBeOff := slices.Contains(l.modesDuring(lk.Span, lk.by, lk.key), cached.ModeOff)
		return mayBeOff && slices.ContainsFunc(l.buildsOf(lk), func(b *build) bool { return l.joinedUnaware(lk, b, e) })
	})
}
