package load

import (
	"context"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/event"
)

// Refresh starts one background load of those stale or audited keys that are due for one.
func (e *Engine) Refresh(ctx context.Context, stales []Miss, req *Request) {
	e.refresh(ctx, stales, req)
}

// refresh returns the job that it has started, if that is for req alone.
func (e *Engine) refresh(ctx context.Context, stales []Miss, req *Request) *job {
	if req.NoStore || e.work.draining.Load() {
		return nil
	}
	if req.Each != nil {
		for i := range stales {
			e.Refresh(ctx, stales[i:i+1], req.single(stales[i].Key.Name()))
		}
		return nil
	}
	var (
		own     *job
		skipped bool
	)
	add := func(r *run) {
		r.arg = req.key(r.key.Name()).Arg
		if req.Gather != nil {
			req.Gather.add(e, req, r)
			return
		}
		if own == nil {
			own = e.newJob(ctx, new(req.own()), clock.Now())
		}
		own.add(r)
	}
	for i := range stales {
		m := &stales[i]
		key := m.Key.Name()
		s := e.shardOf(key)
		s.mu.Lock()
		switch {
		case s.lines[key].busy(), e.fleet.taken(&m.Read), e.pauses.get(key) != nil, e.life.Err() != nil:
		case m.need() == audit && own == nil && !e.hasRoomForAudit():
		case own == nil && req.Gather == nil && e.refreshes.Load() >= int64(e.MaxRefreshes):
		case e.limit.Full():
			skipped = true
		default:
			l := s.lineLocked(e, key)
			add(l.openFlight().newRun(nil, *m))
			l.advance()
		}
		s.mu.Unlock()
	}
	if own != nil {
		own.start()
	} else if skipped {
		e.audits.cancelFor(nil)
		e.Events.Emit(ctx, event.SkippedLoad, e.Events.Start(), nil)
	}
	return own
}

// busy reports whether l, which may be nil, has no use or no room for a refresh.
func (l *line) busy() bool {
	if l == nil {
		return false
	}
	f := l.newest()
	return (f != nil && !f.superseded()) || l.crowded()
}

// beginRefresh reports false if too many are running.
func (e *Engine) beginRefresh() bool {
	for n := e.refreshes.Load(); n < int64(e.MaxRefreshes); n = e.refreshes.Load() {
		if e.refreshes.CompareAndSwap(n, n+1) {
			return true
		}
	}
	return false
}
