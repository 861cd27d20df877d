package sim

import (
	"slices"

	"github.com/cached/cached/internal/history"
)

// checkSafety has the history checker judge each answer.
func (w *world) checkSafety() {
	byID := map[string]*history.Value{}
	for _, v := range w.values {
		byID[v.ID] = v
	}
	w.dateValues(byID)
	w.checkCopies(byID)
	h := history.History{Reads: w.reads, Writes: w.removalsByProducers()}
	for _, v := range w.values {
		h.Values = append(h.Values, *v)
	}
	for _, write := range w.writes {
		// Clear is the one write that is not repeated, so one that failed promises nothing.
		if !write.failed || write.Key != "" || write.Tag != "" {
			write.Landed = w.landed(write)
			h.Writes = append(h.Writes, write.Write)
		}
	}
	rules := history.Rules{
		Lease:        w.leased(),
		Apart:        w.backend.apart(),
		StaleIfError: w.opts.StaleIfError,
		Jitter:       w.opts.Jitter,
		Rounding:     ms,
		Instant:      true,
		Unaware: func(r history.Read, v history.Value, write history.Write) bool {
			return w.agrees(v, write) || w.unaware(r, v, write)
		},
		Forgot: w.forgot,
	}
	for _, part := range w.byVersion(h) {
		for _, fault := range history.Check(part, rules) {
			w.reportFrom(fault.Value.Begin, safety, w.kindOf(fault), fault.Read.Key, fault.Read.End, "%v", fault)
		}
	}
}

// kindOf tells faults apart by their likely cause, for the tally.
func (w *world) kindOf(fault history.Fault) string {
	write := fault.Write
	mistaken := slices.IndexFunc(w.calls, func(c *call) bool { return c.mistake != "" && c.Span == write.Span })
	var cause string
	switch {
	case write.Call == "":
		return string(fault.Kind)
	case fault.Value.Swept > 0:
		cause = "landed late"
	case mistaken >= 0:
		cause = "after " + w.calls[mistaken].mistake
	case write.Call == notFoundCall:
		cause = "after ErrNotFound"
	case write.By == fault.Read.By:
		cause = "its own write"
	default:
		cause = "another's write"
	}
	return string(fault.Kind) + " [" + cause + "]"
}

// dateValues adds to each value what the servers saw of it.
func (w *world) dateValues(byID map[string]*history.Value) {
	for _, v := range w.values {
		v.Done = v.End
		if v.Loaded {
			v.Done += w.trips(loadTrips, v.By, v.End)
		}
		if !w.backend.remote() {
			v.Stored = history.Span{Begin: v.End, End: v.Done}
		}
	}
	for _, l := range w.cluster.landings {
		v := byID[l.content.id]
		if l.content.notFound {
			v = w.lastNotFound(l)
		}
		if v == nil || !l.brings {
			continue
		}
		if v.Stored.Begin == 0 {
			v.Stored.Begin = l.at
		}
		v.Stored.End = l.at
		// A swap cannot land on top of a later write.
		if !l.swap && (l.abandoned || l.at > v.Done) {
			v.Swept = w.swept(l)
		}
	}
}

// lastNotFound returns the answer that an entry with no value stands for.
func (w *world) lastNotFound(l landing) *history.Value {
	for _, v := range slices.Backward(w.values) {
		if v.NotFound && v.Loaded && v.By == l.by && entryKey(v.Key) == l.key && v.End <= l.sent {
			return v
		}
	}
	return nil
}

const notFoundCall = "ErrNotFound"

// removalsByProducers returns a removal for each ErrNotFound, and each value that
// came after its ExpireAt, that no write or other load may have superseded.
// Nobody learns whether such a removal failed, so it has as long to land as a repeat.
func (w *world) removalsByProducers() []history.Write {
	var removals []history.Write
	for _, key := range w.allKeys() {
		k := w.historyOf(key)
		for _, r := range k.loads {
			if r.outcome != answered || r.noStore {
				continue
			}
			v := r.values[key]
			if expired := v.ExpireAt > 0 && v.ExpireAt < v.End; !v.NotFound && !expired {
				continue
			}
			span := history.Span{Begin: r.asked, End: v.Done}
			superseded := k.written(span, anyWrite) || k.evictedLate(r, span)
			if superseded || k.rivalled(r) || k.storedUnseen(r) || w.closedAt(r.by) <= span.End {
				continue
			}
			removal := history.Write{Call: notFoundCall, By: r.by, Key: key}
			removal.Span = history.Span{Begin: r.Begin, End: span.End}
			removal.Landed = w.landed(write{Write: removal, failed: true})
			removals = append(removals, removal)
		}
	}
	return removals
}
