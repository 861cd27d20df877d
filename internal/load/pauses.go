package load

import (
	"sync/atomic"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/live"
)

// pause follows a run that stored nothing, or nothing fresh. If callers have an older value to
// go on with, it keeps the key from being tried again at once.
func (r *run) pause() {
	var err error
	if r.result.failed() {
		err = r.result.Err
	}
	f := r.flight
	if r.retired || r.job.sharing != shared || f.superseded() || (f.winner != nil && f.winner != r) {
		return
	}
	if r.need != fill || (err != nil && r.read.Entry.Kept(clock.Now())) {
		f.line.engine.pauses.begin(f.line.key, err)
	}
}

// pauses remembers the keys whose load has just stored nothing.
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

func (p *pauses) init(length time.Duration, limit int) {
	p.table = live.New(live.Options{MaxEntries: limit, SweepEvery: max(length, time.Second)})
	p.length = length
}

func (p *pauses) begin(key string, err error) {
	if p.length > 0 {
		p.used.Store(true)
		_ = p.table.Set(key, &pause{clock.Now().Add(p.length), err}) // Only a bound in bytes refuses.
	}
}

// get returns the key's pause, or nil.
func (p *pauses) get(key string) *pause {
	if p.used.Load() {
		if found, ok := p.table.Get(key).(*pause); ok && clock.Now() < found.until {
			return found
		}
	}
	return nil
}

func (p *pauses) lift(key string) {
	if p.get(key) != nil {
		p.table.Delete(key)
	}
}
