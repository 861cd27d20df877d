package load

import (
	"cmp"
	"slices"
	"sync"
)

// A producer that asks a cache for a key waits for other producers. Where those wait for it in turn, some key
// needs itself, unless a batch is among them: a batch waits for what any of its keys needs. So who waits for
// whom is tracked across all caches, and a caller that would close such a cycle loads its key beside the batch.
// A batch that its caller chose is one producer, though, and gets an error if it asks for a key of its own.

// maxDepth bounds a chain of such loads, which goes on for ever if the keys of a batch do need each other.
const maxDepth = 1000

// waitsMu guards the field waitsFor of every job. Only callers that are producers take it.
var waitsMu sync.Mutex

// waitFor notes that c, which may not be a producer, waits for j.
func (c *caller) waitFor(j *job) {
	p := c.parent
	if p == nil {
		return
	}
	waitsMu.Lock()
	defer waitsMu.Unlock()
	if p.waitsFor == nil {
		p.waitsFor = map[*caller]map[*job]bool{}
	}
	if p.waitsFor[c] == nil {
		p.waitsFor[c] = map[*job]bool{}
	}
	p.waitsFor[c][j] = true
	j.root.CompareAndSwap(nil, p.outermost())
	if p.outermost().impatient.Load() {
		j.outermost().impatient.Store(true)
	}
	if p.keys.Load() > 1 || p.forBatch.Load() {
		j.forBatch.Store(true)
	}
}

// stopWaiting ends all the waits of c, which is a producer.
func (c *caller) stopWaiting() {
	waitsMu.Lock()
	defer waitsMu.Unlock()
	delete(c.parent.waitsFor, c)
}

// blocksOn reports whether j cannot end before other does.
// With onlyByBatch, a batch must be to blame for that, or may be.
func (j *job) blocksOn(other *job, onlyByBatch bool) bool {
	waitsMu.Lock()
	defer waitsMu.Unlock()
	reached := map[*job]bool{j: true}
	counts := !onlyByBatch || j.keys.Load() > 1
	for todo := []*job{j}; len(todo) > 0 && (!counts || !reached[other]); todo = todo[1:] {
		for _, jobs := range todo[0].waitsFor {
			for next := range jobs {
				if !reached[next] {
					reached[next] = true
					counts = counts || next.keys.Load() > 1
					todo = append(todo, next)
				}
			}
		}
	}
	return counts && reached[other]
}

// joinNested is join for a caller that is a producer. It reports false if that may wait as any other caller does.
func (l *line) joinNested(w *waiter) (done bool) {
	c := w.caller
	l.urgent = true
	for r := range l.runs {
		r.job.permit.Hurry()
		c.waitFor(r.job) // Before the check, so that of two callers who close a cycle together, one sees it.
	}
	hasStale := w.need() == renew
	deadlocks := func(r *run) bool { return r.job.blocksOn(c.parent, !hasStale) }
	inCycle := func(f *flight) bool { return slices.ContainsFunc(f.runs, deadlocks) }
	switch f := l.newest(); {
	case l.needs(c.parent):
	case f == nil:
		return false
	case !inCycle(f) && !slices.ContainsFunc(l.flights, inCycle): // In a long chain, the newest tells soonest.
		return false
	case hasStale: // It gets that value in place of the error.
	case len(f.runs) > 0 && !inCycle(f) && f.admits(w):
		return false
	case c.parent.depth.Load() < maxDepth:
		w.flight = l.openFlight()
		r := w.flight.newRun(w, w.Miss)
		c.add(r)
		r.job.depth.Store(max(r.job.depth.Load(), c.parent.depth.Load()+1))
		return true
	}
	w.serve(Failure(l.engine.named(errCycle)))
	return true
}

// needs reports whether the key's load is j, or has started j. The keys that a gatherer has put together do not count.
func (l *line) needs(j *job) bool {
	for r := range l.runs {
		gathered := r.job.Gather != nil && r.job.keys.Load() > 1
		if j.descendsFrom(r.job) && !gathered && !r.flight.superseded() {
			return true
		}
	}
	return false
}

// descendsFrom reports whether j is other, or a job that other's producer has started.
func (j *job) descendsFrom(other *job) bool {
	for j != nil && j != other {
		j = j.parent
	}
	return j != nil
}

// outermost returns the job that has led to j, which may be j.
// A gathered job takes that of the first producer to wait for it.
func (j *job) outermost() *job { return cmp.Or(j.root.Load(), j) }

// hurry tells j, which has a new run in f, of the producers that wait for that.
func (f *flight) hurry(j *job, r *run) {
	j.permit.Hurry()
	if r.owner != nil {
		r.owner.caller.waitFor(j)
	}
	for w := range f.queued {
		w.caller.waitFor(j)
	}
}
