package sim

import (
	"context"
	"time"
)

// ample is longer than all the work that an instance with sound servers can have under way.
const ample = time.Minute

func (in *instance) shutDown() {
	d := newDice(in.seed, in.id, in.now(), "shutdown")
	ctx, cancel := context.WithTimeout(context.Background(), pick(d, ample, ample, d.between(1, 300*ms)))
	defer cancel()
	c := in.newCall(shutdown)
	in.update(func() { in.shutdowns[in.id] = c })
	in.do(ctx, d, c)
}

// refusesFrom returns when an instance has surely begun to refuse calls. During a Shutdown it may still take them.
func (w *world) refusesFrom(id int) time.Duration {
	if s := w.shutdowns[id]; s != nil {
		return min(s.End, s.deadline)
	}
	return w.closedAt(id)
}

// drained reports whether r was under way when a Shutdown began that did not run out of time.
func (w *world) drained(r *run) bool {
	s := w.shutdowns[r.by]
	return s != nil && !s.left && r.isLoad() && r.Begin < s.Begin
}

// checkShutdowns checks that Shutdown waits for what is under way, and for no new refresh. checkStored does the rest.
func (w *world) checkShutdowns() {
	for id, s := range w.shutdowns {
		if s.err != nil && s.deadline-s.Begin == ample && !w.faults.exist() {
			w.report(progress, "a Shutdown failed with no cause", "", s.End, "on instance %d %v: %v", id, s.Span, s.err)
		}
	}
	for _, r := range w.runs {
		s := w.shutdowns[r.by]
		if w.drained(r) && (r.cutByClose || r.wantedUntil > s.End) {
			w.reportFrom(r.asked, economy, "Shutdown did not wait for a load", r.keys[0], s.End,
				"the load on instance %d %v, and Shutdown %v", r.by, r.Span, s.Span)
		}
		if s != nil && r.refresh && r.asked > s.Begin {
			w.reportFrom(s.Begin, economy, "a refresh was started during Shutdown", r.keys[0], r.Begin,
				"on instance %d %v", r.by, r.Span)
		}
	}
}
