package load

import (
	"context"
	"encoding/binary"
	"sync/atomic"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/event"
	"github.com/cached/cached/internal/live"
)

// Refresh starts one background load of those stale keys that are due for one.
func (e *Engine[V]) Refresh(ctx context.Context, stales []Miss[V], req *Request[V]) {
	if req.NoStore {
		return
	} else if req.Each != nil {
		for i := range stales {
			e.Refresh(ctx, stales[i:i+1], req.single(stales[i].Key))
		}
		return
	}
	var j *job[V]
	add := func(r run[V]) *run[V] {
		if req.Gather != nil {
			return req.Gather.add(e, req, r)
		} else if j == nil {
			j = e.newJob(ctx, req.own(), clock.Now().Deadline(req.LoadTimeout))
		}
		return j.add(r)
	}
	skipped := false
	for i := range stales {
		m := &stales[i]
		s := e.table.shard(m.Mark.hash)
		s.Lock()
		switch f := s.slots[m.Key].flight; {
		case f != nil && !f.invalidated(nil), e.fleet.taken(m.Read), e.pauses.get(m.Mark.hash) != nil, e.life.Err() != nil:
		case j == nil && req.Gather == nil && e.refreshes.Load() >= int64(e.MaxRefreshes):
		case e.room.full():
			skipped = true
		default:
			f = e.flightLocked(m, nil)
			f.start(add, nil, *m)
			f.dispose()
		}
		s.Unlock()
	}
	if j != nil {
		j.start()
	} else if skipped {
		e.Events.Emit(ctx, event.SkippedLoad, e.Events.Start(), nil)
	}
}

// beginRefresh reports false if too many are running.
func (e *Engine[V]) beginRefresh() bool {
	for n := e.refreshes.Load(); n < int64(e.MaxRefreshes); n = e.refreshes.Load() {
		if e.refreshes.CompareAndSwap(n, n+1) {
			return true
		}
	}
	return false
}

// pause follows a run that stored nothing. If callers have an older value to
// go on with, it keeps the key from being tried again at once.
func (r *run[V]) pause() {
	var err error
	if r.result.failed() {
		err = r.result.Err
	}
	if f := r.flight; f.state != beaten && (f.winner == nil || f.winner == r) && !r.retired && (r.waiter == nil || (err != nil && r.read.Entry.Kept(clock.Now()))) {
		f.engine.pauses.begin(f.hash, err)
	}
}

// pauses remembers, by their hashes, the keys whose load has just stored nothing.
type pauses struct {
	table  *live.Table
	length time.Duration
	used   atomic.Bool
}

type pause struct {
	until clock.Time
	err   error // nil if the producer did not fail
}

func (p *pause) Deadline() clock.Time { return p.until }
func (*pause) Payload() any           { return nil }

func pauseKey(hash uint64) string {
	var key [8]byte
	binary.LittleEndian.PutUint64(key[:], hash)
	return string(key[:])
}

func (p *pauses) init(length time.Duration, limit int) {
	p.table, p.length = live.New(live.Options{MaxEntries: limit, SweepEvery: max(length, time.Second)}), length
}

func (p *pauses) begin(hash uint64, err error) {
	if p.length > 0 {
		p.used.Store(true)
		_ = p.table.Set(pauseKey(hash), &pause{clock.Now().Add(p.length), err}) // Only a bound in bytes refuses.
	}
}

// get returns the key's pause, or nil.
func (p *pauses) get(hash uint64) *pause {
	if p.used.Load() {
		if found, ok := p.table.GetJoined("", pauseKey(hash)).(*pause); ok && clock.Now() < found.until {
			return found
		}
	}
	return nil
}

func (p *pauses) lift(hash uint64) {
	if p.get(hash) != nil {
		p.table.Delete(pauseKey(hash))
	}
}
