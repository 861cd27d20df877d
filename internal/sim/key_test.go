package sim

import (
	"cmp"
	"slices"
	"time"

	"github.com/cached/cached/internal/history"
)

// keyHistory is what bears on the loads of one key.
type keyHistory struct {
	*world
	key      string
	loads    []*run        // by their Begin
	changes  []disturbance // the writes of the key, of its tags, and of the whole cache
	troubles faults        // of its server and the tags', until their last effect
}

type disturbance struct {
	history.Span
	effect history.Effect
}

func (w *world) historyOf(key string) *keyHistory {
	k := &keyHistory{world: w, key: key}
	for _, r := range w.runs {
		if r.isLoad() && slices.Contains(r.keys, key) {
			k.loads = append(k.loads, r.of(key))
		}
	}
	tags := w.tagsOf(key)
	for _, write := range w.writes {
		if (write.Key != "" && write.Key != key) || (write.Tag != "" && !slices.Contains(tags, write.Tag)) {
			continue
		}
		change := disturbance{Span: w.disturbs(write), effect: write.Effect}
		change.End = w.announced(write)
		if write.Tag != "" {
			change.End += skew
		}
		k.changes = append(k.changes, change)
	}
	k.troubles = w.faults.on(w.serversOf(key, tags)...).lasting(func(f fault) time.Duration {
		after := max(sweptWithin, w.opts.Lease)
		if f.empties || f.refusesWrites() {
			after = max(after, noticedWithin+w.opts.StandbyFor)
		}
		return f.lateBy + after
	})
	return k
}

// tagsOf returns the tags that any call or producer has named for key.
func (w *world) tagsOf(key string) []string {
	var tags []string
	for _, c := range w.calls {
		if slices.Contains(c.keys, key) {
			tags = append(tags, c.settings.Tags...)
		}
	}
	for _, v := range w.values {
		if v.Key == key {
			tags = append(tags, v.ProducerTags...)
		}
	}
	slices.Sort(tags)
	return slices.Compact(tags)
}

func anyWrite(history.Effect) bool        { return true }
func notAMark(effect history.Effect) bool { return effect != history.Marks }

func (k *keyHistory) written(during history.Span, wanted func(history.Effect) bool) bool {
	return slices.ContainsFunc(k.changes, func(c disturbance) bool { return wanted(c.effect) && c.Overlaps(during) })
}

func (k *keyHistory) troubled(during history.Span) bool {
	return k.troubles.during(during.Begin, during.End).exist()
}

// extent is the time from the read that led to a load until its result is stored.
func (k *keyHistory) extent(r *run) history.Span {
	return history.Span{Begin: r.asked, End: r.End + k.trips(loadTrips, r.by, r.End)}
}

// rivalled reports whether another load of the key ran beside r, or took its place before it began.
func (k *keyHistory) rivalled(r *run) bool {
	beside := history.Span{Begin: r.Begin, End: k.extent(r).End}
	return k.secondToAnswer(r) || slices.ContainsFunc(k.loads, func(other *run) bool {
		its := history.Span{Begin: other.Begin, End: k.extent(other).End}
		return other != r && k.bearsOn(other, r) && beside.Overlaps(its)
	})
}

// secondToAnswer reports whether another of the Hold.Fetches producers answered while r waited to start.
// Only the first answer is stored.
func (k *keyHistory) secondToAnswer(r *run) bool {
	return k.opts.Hold.Fetches > 1 && slices.ContainsFunc(k.loads, func(other *run) bool {
		return other != r && other.by == r.by && other.outcome == answered && r.asked <= other.End && other.End <= r.Begin
	})
}

// storedUnseen reports whether another instance may have stored a value between r's read and its producer's start.
// Without a lease, nothing orders the loads of two instances.
func (k *keyHistory) storedUnseen(r *run) bool {
	waiting := history.Span{Begin: r.asked, End: r.Begin}
	return !k.leased() && slices.ContainsFunc(k.loads, func(other *run) bool {
		storing := history.Span{Begin: other.End, End: k.extent(other).End}
		return other.by != r.by && other.storable(k.key) && waiting.Overlaps(storing)
	})
}

// evictedLate reports whether r's instance may have heard, during a time, of another's load whose removal had failed.
// That eviction keeps r from being stored, although the value is still on the server.
func (k *keyHistory) evictedLate(r *run, during history.Span) bool {
	if k.opts.Near.MaxEntries == 0 || k.backend != likeRedis {
		return false
	}
	return slices.ContainsFunc(k.loads, func(other *run) bool {
		if other.by == r.by || other.outcome != answered || other.noStore || !removes(other.values[k.key]) {
			return false
		}
		removal := write{left: true} // Its eviction is sent as late as that of a caller who has left.
		removal.Span = history.Span{Begin: other.End, End: k.extent(other).End}
		faults := k.faults.of(other.by).on(k.serversOf(k.key, nil)...)
		mayFail := faults.during(other.asked-noticedWithin, removal.End).exist()
		return mayFail && during.Overlaps(history.Span{Begin: removal.Begin, End: k.announced(removal)})
	})
}

// freshUntil is the earliest time at which the answer of r may go stale.
func (k *keyHistory) freshUntil(r *run) time.Duration {
	if r.readStale {
		return r.End
	}
	v := r.values[k.key]
	freshFor := v.FreshFor
	if r.call == nil {
		freshFor /= 2 // SetDefaults may have halved it.
	}
	life := min(cmp.Or(freshFor, history.Never), cmp.Or(v.Expire, history.Never))
	return min(r.End+time.Duration(float64(life)*(1-k.opts.Jitter)), cmp.Or(v.ExpireAt, history.Never)) - ms
}
