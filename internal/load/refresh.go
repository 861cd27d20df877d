package load

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/live"
)

// Refresh starts one background load of those stale keys that are due for one.
func (e *Engine[V]) Refresh(ctx context.Context, stales []Miss[V], req *Request[V]) {
	if req.NoStore {
		return
	}
	var j *job[V]
	for i := range stales {
		m := &stales[i]
		s := e.table.shard(m.Mark.hash)
		s.Lock()
		if s.slots[m.Key].flight == nil && !e.fleet.taken(m.Read) && e.pauses.get(m.Mark.hash) == nil && e.life.Err() == nil {
			if j == nil {
				j = e.newRefresh(ctx, req)
			}
			if j != nil {
				e.flightLocked(m, nil).start(j, nil, *m)
			}
		}
		s.Unlock()
	}
	if j != nil {
		j.start()
	}
}

// newRefresh returns nil if too many are running.
func (e *Engine[V]) newRefresh(ctx context.Context, req *Request[V]) *job[V] {
	for {
		n := e.refreshes.Load()
		if n >= int64(e.MaxRefreshes) {
			return nil
		} else if e.refreshes.CompareAndSwap(n, n+1) {
			break
		}
	}
	own := *req
	own.Tags = Distinct(own.Tags)
	j := e.newJob(ctx, &own, clock.Now().Deadline(req.LoadTimeout))
	j.refresh = true
	return j
}

// pause keeps the key of a refresh that stored nothing from being tried again at once.
func (r *run[V]) pause() {
	if f := r.flight; r.waiter == nil && f.state != beaten {
		f.engine.pauses.begin(f.hash)
	}
}

// pauses remembers, by their hashes, the keys whose refresh has just failed.
type pauses struct {
	table  *live.Table[uint64, *pause]
	length time.Duration
	used   atomic.Bool
}

type pause struct{ until clock.Time }

func (p *pause) Deadline() clock.Time { return p.until }
func (*pause) Payload() any           { return nil }

func (p *pauses) init(length time.Duration, limit int) {
	p.table, p.length = live.New[uint64, *pause](live.Options{MaxEntries: limit, SweepEvery: max(length, time.Second)}, nil), length
}

func (p *pauses) begin(hash uint64) {
	if p.length > 0 {
		p.used.Store(true)
		_ = p.table.Set(hash, &pause{until: clock.Now().Add(p.length)}) // Only a bound in bytes refuses.
	}
}

// get returns the key's pause, or nil.
func (p *pauses) get(hash uint64) *pause {
	if p.used.Load() {
		if found := p.table.Get(hash); found != nil && clock.Now() < found.until {
			return found
		}
	}
	return nil
}

func (p *pauses) lift(hash uint64) {
	if p.get(hash) != nil {
		p.table.Delete(hash)
	}
}
