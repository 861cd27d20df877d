package sim

import (
	"cmp"
	"slices"
	"time"

	"github.com/cached/cached/internal/history"
)

// contact is the last that an instance can have heard which showed its copy of a key to be current.
type contact struct {
	read      time.Duration // from the key's server
	heartbeat time.Duration // from the channel, or Never if only Near.For ends the copy
	silence   time.Duration // how long after that heartbeat it may learn of the change
}

// copyServes reports whether r may get v from a near copy or from standby.
func (w *world) copyServes(r history.Read, v history.Value, last contact) bool {
	var current time.Duration
	switch {
	case w.opts.Near.MaxEntries > 0:
		expires := last.read + cmp.Or(w.opts.Near.For, 10*time.Second)
		current = last.read
		if w.backend == likeRedis {
			expires = min(expires, last.heartbeat+last.silence)
			current = max(current, min(expires, last.heartbeat))
		}
		if r.Begin <= expires {
			return true
		}
	case v.By != r.By:
		return false // Without Near, an instance keeps only what it has made.
	}
	if v.By == r.By {
		current = max(current, v.Done)
	}
	return r.Begin <= current+w.opts.StandbyFor && w.onStandby(r)
}

// unaware reports whether r may get v from a copy, in spite of a write that has landed.
func (w *world) unaware(r history.Read, v history.Value, write history.Write) bool {
	if !w.backend.remote() {
		return false
	}
	// The reply to a read from before the write may still have been on its way.
	last := contact{read: write.Landed + w.trips(1, r.By, write.Landed), heartbeat: history.Never}
	if !w.displacedUnseen(v) {
		last.heartbeat, last.silence = w.evicted(write, r.By)
	}
	return w.copyServes(r, v, last)
}

// checkCopies checks the hits that an instance served while it surely could not reach the key's server.
// Those are copies, whose time is up whether or not anybody has written the key.
func (w *world) checkCopies(values map[string]*history.Value) {
	for _, r := range w.reads {
		v := values[r.Value]
		if v == nil || !r.Source.IsHit() {
			continue
		}
		for _, f := range w.faults.of(r.By).on(w.serversOf(r.Key, nil)...).ofNetwork() {
			if f.kind == flaky || r.Begin < f.Begin || r.End > f.End {
				continue
			}
			last := contact{read: f.Begin + healthyTrip, heartbeat: history.Never}
			if w.faults.where(func(f fault) bool { return f.kind == flaky }).during(0, f.Begin).exist() {
				last.read += longestDelay
			}
			if f.server == every || f.server == channelServer {
				last.heartbeat, last.silence = last.read, trustedFor
			}
			if r.Begin > last.read && !w.copyServes(r, *v, last) {
				w.reportFrom(v.Begin, safety, "a copy was served for too long in an outage", r.Key, r.End,
					"%v got %s", r, r.Value)
			}
		}
	}
}

// displacedUnseen reports whether v landed late, and another late write then took its place. Its
// writer finds nothing to remove, and nobody knows of the other write, so no eviction is sent.
func (w *world) displacedUnseen(v history.Value) bool {
	if v.Swept == 0 {
		return false
	}
	return slices.ContainsFunc(w.cluster.landings, func(l landing) bool {
		return l.key == entryKey(v.Key) && l.abandoned && v.Stored.End < l.at && l.at < v.Swept
	})
}

// evicted returns the last time at which a reader can hear a heartbeat but not yet
// the eviction of a write, and for how long it may then go on trusting its copies.
func (w *world) evicted(write history.Write, reader int) (heard, silence time.Duration) {
	channel := w.faults.on(channelServer).ofNetwork()
	sent := write.Landed
	if w.leftEarly(write) {
		sent = w.ifStillOpen(write.By, sent+resentWithin)
	}
	if troubles := channel.of(write.By); troubles.during(write.Begin-relinkedWithin, sent).exist() {
		sent = w.ifStillOpen(write.By, troubles.calmFor(relinkedWithin, write.Landed))
	}
	if w.closedAt(write.By) <= sent {
		return history.Never, 0
	}
	if channel.of(reader).during(sent-trustedFor-longestDelay, sent+latency).exist() {
		return sent + longestDelay, trustedFor
	}
	return sent + latency, 0
}

func (w *world) leftEarly(wanted history.Write) bool {
	return slices.ContainsFunc(w.writes, func(write write) bool {
		return write.left && write.By == wanted.By && write.Span == wanted.Span
	})
}

// onStandby reports whether the reader may take the key's server to be out, or that of a tag.
// Any tag that the key has had counts, since the entry on the server may have other tags than the copy.
func (w *world) onStandby(r history.Read) bool {
	if w.opts.StandbyFor == 0 {
		return false
	}
	servers := w.serversOf(r.Key, w.tagsOf(r.Key))
	outages := w.faults.of(r.By).on(servers...).lasting(func(f fault) time.Duration {
		// Copies outlast a server that comes back empty. And only a write shows that one takes writes again.
		if f.empties || f.refusesWrites() || w.witnessLost(f) {
			return noticedWithin + w.opts.StandbyFor
		}
		return noticedWithin
	})
	// A broken subscription is an outage too, since it may be all that shows of a restart.
	unheard := w.faults.of(r.By).on(channelServer).where(w.witnessLost).lasting(func(fault) time.Duration {
		return noticedWithin + w.opts.StandbyFor
	})
	return outages.during(r.Begin, r.End).exist() || unheard.during(r.Begin, r.End).exist()
}

// witnessLost reports whether a Clear or an earlier restart came so close to a fault that the server seems to come back empty.
func (w *world) witnessLost(f fault) bool {
	around := history.Span{Begin: f.Begin - witnessEvery, End: f.End + noticedWithin}
	emptied := w.faults.where(func(other fault) bool { return other.empties && other.Begin < f.Begin })
	return emptied.during(around.Begin, around.End).exist() || slices.ContainsFunc(w.writes, func(write write) bool {
		return write.Key == "" && write.Tag == "" && w.disturbs(write).Overlaps(around)
	})
}
