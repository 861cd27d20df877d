package cached

import (
	"context"

	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/load"
	"github.com/cached/cached/internal/store"
)

// reading is how one call reads: by the mode at its start, and by whose call it is.
type reading struct {
	mode  Mode
	loads *load.Engine // with the store to read from
	outer *load.Outer
	op    store.Op
}

func (c *core) startReading(ctx context.Context, s *load.Settings) reading {
	r := reading{mode: c.currentMode(), loads: c.loads, outer: load.OuterOf(ctx), op: s.ReadOp()}
	if r.mode == ModeOff {
		r.loads = c.loads.Uncached()
	}
	r.op.Direct = r.outer.LeavesProcess()
	return r
}

// runsOwn reports whether the call runs its own producer, whatever others are loading. A cache
// that is off cannot tell whether their loads are older than another process's write.
func (r *reading) runsOwn() bool { return r.mode == ModeShadow || (r.mode == ModeOff && r.op.Direct) }

// waits reports whether the call waits for a load of the key.
func (r *reading) waits(m *load.Miss, req *load.Request) bool {
	state := m.Read.State()
	if state == store.Stale {
		return !req.NoStore && r.outer.AwaitsRefresh(r.loads, m.Key.Name())
	}
	return state == store.Missing
}

// propagate returns the result of a key. If the caller is a producer, its own result inherits from that.
func (r *reading) propagate(key journal.Watch, result load.Result) load.Result {
	r.outer.Inherit(r.loads, key.Name(), &result, r.op.Tags)
	return result
}

// found returns the result of a read that loads nothing. It has no entry if there is no value.
func (r *reading) found(key journal.Watch, read *store.Read) load.Result {
	if r.mode == ModeShadow || read.State() == store.Missing {
		return r.propagate(key, load.Failure(ErrNotFound))
	}
	return r.propagate(key, load.Served(read))
}

func (r *reading) loadMany(ctx context.Context, misses []load.Miss, req *load.Request) []load.Result {
	switch {
	case len(misses) == 0:
		return nil
	case r.runsOwn():
		return r.loads.Shadow(ctx, misses, req)
	}
	return r.loads.LoadMany(ctx, misses, req)
}
