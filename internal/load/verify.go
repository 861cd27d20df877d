package load

import (
	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/store"
)

// verdict is what the server shows of a producer that started before a caller came. Of several, the greatest counts.
type verdict uint8

const (
	stands   verdict = iota // no other process has written its key, or none is promised to be noticed
	marked                  // one has marked it stale
	unknown                 // one may have written it
	obsolete                // one has
)

// verify finds out, for each key, whether another process's write has made the running load obsolete.
// The caller may know of that write, and must not get an older value. Only Lease and tags can tell.
func (c *caller) verify() {
	var byTags map[*job]verdict // A batch's runs all have the same.
	for i := range c.waiters {
		w := &c.waiters[i]
		f, runs := w.loadsAhead()
		if len(runs) == 0 {
			continue
		}
		if byTags == nil {
			byTags = map[*job]verdict{}
		}
		worst := stands
		for _, r := range runs {
			if _, known := byTags[r.job]; !known {
				byTags[r.job] = c.verifyTags(r.job, &w.Read)
			}
			v := max(byTags[r.job], c.engine.fleet.verify(r, &w.Read))
			if v == unknown && c.engine.StandsBy(w.Key.Name(), r.job.made) {
				v = stands // It would get that result from standby, if it came a little later.
			}
			worst = max(worst, v)
		}
		w.note(worst, f, runs)
	}
	if byTags != nil {
		c.joined = clock.Now()
	}
}

// loadsAhead returns the flight that w would join, and its runs whose producers started before w came.
func (w *waiter) loadsAhead() (f *flight, runs []*run) {
	w.shard.mu.Lock()
	defer w.shard.mu.Unlock()
	f = w.shard.lines[w.Key.Name()].newest()
	if f == nil || !f.open() {
		return nil, nil
	}
	for _, r := range f.runs {
		if r.precedes(w) {
			runs = append(runs, r)
		}
	}
	return f, runs
}

func (w *waiter) note(v verdict, f *flight, runs []*run) {
	w.shard.mu.Lock()
	defer w.shard.mu.Unlock()
	switch v {
	case marked:
		for _, r := range runs {
			r.marked = true
		}
		fallthrough
	case stands:
		w.verified = f
	case obsolete:
		f.storesNoMore = true
	case unknown:
	}
}

// verifyTags asks what a read would make of j's result, if that were stored now.
func (c *caller) verifyTags(j *job, read *store.Read) verdict {
	switch {
	case len(j.Tags)+len(c.Tags) == 0:
		return stands
	case j.tagErr != nil || read.Unreachable():
		return unknown
	}
	future := &store.Entry{
		FreshUntil: clock.Never, ExpiresAt: clock.Never, Made: j.made, Extras: &store.Extras{Tags: j.versions},
	}
	switch later := c.engine.Store.Verify(c.ctx, future, c.briefOp()); {
	case later.Err != nil:
		c.serverFailed = true
		return unknown
	case later.State() == store.Missing:
		return obsolete
	case later.State() == store.Stale:
		return marked
	}
	return stands
}
