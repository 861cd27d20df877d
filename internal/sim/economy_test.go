package sim

import (
	"cmp"
	"slices"
	"time"

	"github.com/cached/cached"
	"github.com/cached/cached/internal/history"
)

// handful is how many needless loads of a key it may take an instance to find that the server is out.
const handful = 5

// checkEconomy checks that each load has a cause, and that its result is kept.
func (w *world) checkEconomy() {
	w.checkMaxLoads()
	for _, key := range w.allKeys() {
		k := w.historyOf(key)
		for _, r := range k.loads {
			k.checkCrowd(r)
			w.checkShare(key, r, k.loads)
			k.checkPause(r)
			k.checkReload(r)
			k.checkStored(r)
		}
		for _, f := range w.faults {
			k.checkStandby(f)
		}
	}
}

func (k *keyHistory) blame(r *run, since time.Duration, kind, format string, args ...any) {
	args = append([]any{r.by, r.Span}, args...)
	k.reportFrom(since, economy, kind, k.key, r.Begin, "the load on instance %d %v "+format, args...)
}

// checkCrowd checks that r did not start beside too many others. A mark is no reason for one more.
func (k *keyHistory) checkCrowd(r *run) {
	hold := k.opts.Hold
	if hold.Fetches > 1 && hold.OwnResult {
		return // Producers then outlive their load.
	}
	during := history.Span{Begin: r.asked, End: r.Begin}
	here, elsewhere := 1, 0
	for _, other := range k.loads {
		if other.Begin >= r.Begin || other.wantedUntil <= r.Begin || other.noStore || !k.sameVersion(other.by, r.by) {
			continue
		}
		if k.backend == noBackend && len(other.keys) > 1 {
			continue // A batch runs on for its other keys once this one's callers have left.
		}
		during.Begin = min(during.Begin, other.asked)
		if other.by == r.by {
			here++
		} else if k.closedAt(other.by) > r.Begin && !k.loadedForItself(other) {
			elsewhere++
		}
	}
	if r.noStore || k.written(during, notAMark) || k.troubled(during) || k.evictedByNotFound(r, during) {
		return
	}
	limit := max(hold.Fetches, 1)
	if k.leased() || len(k.allTags()) > 0 {
		limit *= 2 // A caller that cannot verify a load starts another.
	}
	if here > limit {
		kind := "too many loads of a key ran in one instance" + k.ifMarked(during)
		k.blame(r, during.Begin, kind, "made it %d", here)
	}
	alone := k.leased() && hold.Fetches <= 1 && !k.removedByOtherVersion(r, during)
	if alone && elsewhere > 0 && !k.waitedInVain(during) && !k.gaveUpWaiting(r) {
		kind := "two instances loaded a key under a lease" + k.ifMarked(during)
		k.blame(r, during.Begin, kind, "ran beside %d", elsewhere)
	}
}

// evictedByNotFound reports whether another instance loaded an ErrNotFound or an expired value,
// of which r's hears as of an Unset.
func (k *keyHistory) evictedByNotFound(r *run, during history.Span) bool {
	return k.opts.Near.MaxEntries > 0 && slices.ContainsFunc(k.loads, func(other *run) bool {
		storing := history.Span{Begin: other.End, End: k.extent(other).End}
		return other.by != r.by && other.outcome == answered && removes(other.values[k.key]) && storing.Overlaps(during)
	})
}

// gaveUpWaiting reports whether a producer, which may be a batch's, has waited for r for a tenth of LoadTimeout.
func (k *keyHistory) gaveUpWaiting(r *run) bool {
	timeout := k.opts.LoadTimeout
	if r.call != nil {
		timeout = r.call.settings.LoadTimeout
	}
	if timeout <= 0 {
		timeout = time.Minute
	}
	return (r.Begin-r.asked >= timeout/10 && k.servesAProducer(r)) || k.followsOneThatGaveUp(r)
}

// followsOneThatGaveUp reports whether a producer whose own load gave up has asked for r's key. They share one wait.
func (k *keyHistory) followsOneThatGaveUp(r *run) bool {
	waiting := history.Span{Begin: r.asked, End: r.Begin}
	return slices.ContainsFunc(k.calls, func(c *call) bool {
		asks := c.nested && c.by == r.by && c.keys[0] == k.key && c.Overlaps(waiting)
		return asks && c.outer.Begin < r.Begin && k.gaveUpWaiting(c.outer)
	})
}

// waitedInVain reports whether so many loads stored nothing that an instance may stop waiting for others.
func (k *keyHistory) waitedInVain(during history.Span) bool {
	vain := 0
	for _, r := range k.loads {
		if !r.storable(k.key) && k.extent(r).Overlaps(during) {
			vain++
		}
	}
	return vain >= 3
}

// checkPause checks that r is not a refresh within RetryAfter of one that failed.
func (k *keyHistory) checkPause(r *run) {
	pause := cmp.Or(k.opts.RetryAfter, time.Second)
	for _, before := range k.loads {
		paused := before.End < r.asked && r.Begin < before.End+pause
		if !r.refresh || !before.refresh || before.by != r.by || before.outcome != failed || !paused {
			continue
		}
		during := history.Span{Begin: before.asked, End: r.Begin}
		if !k.written(during, anyWrite) && !k.troubled(during) && !k.answeredIn(during) {
			k.blame(r, before.asked, "a failed refresh was tried again too soon", "followed one %v", before.Span)
		}
	}
}

func (k *keyHistory) answeredIn(during history.Span) bool {
	return slices.ContainsFunc(k.loads, func(r *run) bool {
		return r.outcome == answered && during.Overlaps(history.Span{Begin: r.End, End: k.extent(r).End})
	})
}

// checkReload checks that r did not load what the cache must have had, and fresh.
func (k *keyHistory) checkReload(r *run) {
	// Without swaps, instances that make one tag's record at once can cost each other an entry.
	if k.backend == noBackend || (k.backend == bareServers && len(k.allTags()) > 0) {
		return
	}
	// Without a lease, a stale near copy starts a refresh whatever the server has.
	seesOthers := !k.backend.apart() && (k.leased() || k.opts.Near.MaxEntries == 0)
	since, needless := k.needless(r, func(before *run) bool {
		return before.by == r.by || (seesOthers && k.sameVersion(before.by, r.by))
	})
	if needless && !k.troubled(history.Span{Begin: since, End: r.Begin}) {
		k.blame(r, since, "a fresh value was loaded again", "had no cause")
	}
}

// needless reports whether a load had ended before r was asked for, with
// a result that nothing but a fault can have spoiled, and since when that holds.
func (k *keyHistory) needless(r *run, counts func(*run) bool) (since time.Duration, ok bool) {
	var last *run
	for _, before := range k.loads {
		end := k.extent(before).End
		if before.by == r.by && before.call != nil && before.call.source == cached.Loaded {
			end = min(end, max(before.End, before.call.End))
		}
		if counts(before) && before.storable(k.key) && end < r.asked && end < k.closedAt(before.by) {
			last = before
		}
	}
	if last == nil {
		return 0, false
	}
	// The entry is from that load, or from one that ended after it began.
	since = last.asked
	for _, other := range k.loads {
		if k.leased() && other.by == last.by && k.extent(other).Overlaps(last.Span) {
			since = min(since, other.asked) // They share a claim, and so any mark on it.
		}
		if other.Begin >= r.Begin || k.extent(other).End < last.Begin {
			continue
		}
		if k.mayDisplace(other, last) || k.lostItsSwap(other, r) {
			return 0, false
		}
		if !k.bearsOn(other, r) {
			continue
		}
		if k.leased() && k.opts.Hold.Fetches > 1 {
			since = min(since, other.asked) // So may other instances' loads have.
		}
		if other.outcome != answered {
			continue
		}
		unstored := !other.storable(k.key) || k.loadedForItself(other) || k.secondToAnswer(other)
		if unstored || k.freshUntil(other) <= r.Begin {
			return 0, false
		}
		since = min(since, other.asked)
	}
	return since, !k.written(history.Span{Begin: since, End: r.Begin}, anyWrite)
}

// loadedForItself reports whether r gave up waiting for another instance's claim, so that it has none, and stores nothing.
func (k *keyHistory) loadedForItself(r *run) bool {
	gaveUp := k.gaveUpWaiting(r) || k.waitedInVain(history.Span{Begin: r.asked, End: r.Begin})
	return k.leased() && k.rivalled(r) && gaveUp
}

// checkStored checks that the result of r reached the server, unless it had reason not to. A mark is none.
func (k *keyHistory) checkStored(r *run) {
	if !k.backend.remote() || !r.storable(k.key) || r.values[k.key].Stored.End > 0 {
		return
	}
	extent := k.extent(r)
	closed := k.closedAt(r.by) <= extent.End && !k.drained(r)
	if k.written(extent, notAMark) || k.troubled(extent) || k.rivalled(r) || closed {
		return
	}
	kind := "a load was not stored" + k.ifMarked(extent)
	k.reportFrom(r.asked, economy, kind, k.key, extent.End, "the load on instance %d %v was wasted", r.by, r.Span)
}

// ifMarked tells findings apart for the tally. It is for a time that has no writes but marks.
func (k *keyHistory) ifMarked(during history.Span) string {
	if k.written(during, anyWrite) {
		return " [marked]"
	}
	return ""
}

// checkStandby checks that during a steady outage, callers do not keep waiting for what their instance has loaded.
func (k *keyHistory) checkStandby(f fault) {
	alone := len(k.faults.during(f.Begin-noticedWithin, f.End)) == 1
	touches := faults{f}.on(k.serversOf(k.key, nil)...).exist()
	near := k.opts.Near.MaxEntries
	crowded := near > 0 && near < len(k.allKeys()) // Results share their room with near copies, and may lose it to them.
	if k.opts.StandbyFor == 0 || f.kind == flaky || !alone || !touches || crowded {
		return
	}
	needless := map[int]int{}
	for _, r := range k.loads {
		awaited := r.call != nil && r.call.End >= r.End
		if !awaited || r.Begin > f.End || !(faults{f}).of(r.by).exist() {
			continue
		}
		_, ok := k.needless(r, func(before *run) bool {
			return before.by == r.by && before.asked > f.Begin && r.Begin < before.asked+k.opts.StandbyFor
		})
		if !ok {
			continue
		}
		needless[r.by]++
		if needless[r.by] == handful+1 {
			k.blame(r, f.Begin, "standby did not spare the origin ["+string(f.kind)+"]", "was one too many")
		}
	}
}

// checkMaxLoads counts the producers that no other producer waits for.
func (w *world) checkMaxLoads() {
	if w.opts.MaxLoads == 0 {
		return
	}
	counted := slices.DeleteFunc(slices.Clone(w.runs), w.servesAProducer)
	for _, r := range counted {
		places := map[any]bool{}
		for _, other := range counted {
			if other.by == r.by && other.Begin <= r.Begin && r.Begin < w.placeHeldUntil(other) {
				places[placeOf(other)] = true
			}
		}
		if len(places) > w.opts.MaxLoads {
			w.report(economy, "more producers than MaxLoads ran at once", r.keys[0], r.Begin,
				"%d on instance %d", len(places), r.by)
		}
	}
}

// checkShare checks that under MaxLoads, r did not start while its key had all the loads that one key may have.
func (w *world) checkShare(key string, r *run, loadsOfKey []*run) {
	if w.opts.MaxLoads == 0 {
		return
	}
	count := 0
	for _, other := range loadsOfKey {
		if other.by == r.by && other.Begin <= r.Begin && r.Begin < w.placeHeldUntil(other) {
			count++
		}
	}
	if count > max(2, w.opts.Hold.Fetches) {
		w.report(economy, "a key had too many loads under MaxLoads", key, r.Begin, "%d on instance %d", count, r.by)
	}
}

// servesAProducer reports whether a producer was waiting for a key of r's batch before r began.
func (w *world) servesAProducer(r *run) bool {
	keys := w.keys // A gathered batch may have had others than those that it came to load.
	if r.call != nil {
		keys = r.call.keys
	}
	return slices.ContainsFunc(w.calls, func(c *call) bool {
		waits := c.nested && c.by == r.by && c.Overlaps(history.Span{Begin: r.asked, End: r.Begin})
		return waits && slices.Contains(keys, c.keys[0])
	})
}

// placeHeldUntil allows a producer that ignores its context to lose its place after a second LoadTimeout.
func (w *world) placeHeldUntil(r *run) time.Duration {
	timeout := cmp.Or(w.opts.LoadTimeout, time.Minute)
	if r.call != nil {
		timeout = r.call.settings.LoadTimeout
	}
	if timeout < 0 {
		return r.End
	}
	return min(r.End, r.wantedUntil+timeout)
}

// placeOf is the same for the runs of one Loader.LoadMany, which are one batch.
func placeOf(r *run) any {
	if r.call != nil && r.call.method == "Loader.LoadMany" {
		return r.call
	}
	return r
}
