package load

import (
	"context"
	"sync"
	"time"

	"github.com/cached/cached/internal/clock"
)

// Gatherer puts the runs of separate calls into one job.
type Gatherer[V any] struct {
	Max  int
	Wait time.Duration

	mu     sync.Mutex
	job    *job[V]    // the one that is still taking runs
	closes clock.Time // when it takes no more, since they would have too little of LoadTimeout left
	timer  *time.Timer
}

// add gives r to the open job, as job.add does.
func (g *Gatherer[V]) add(e *Engine[V], req *Request[V], r run[V]) *run[V] {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.job == nil || g.job.finished.Load() || g.closes.Left() == 0 {
		due := clock.Now().Add(g.Wait)
		g.closes = due.Deadline(req.LoadTimeout / 10)
		// The keys are those of different callers, so the producer gets no caller's values.
		j := e.newJob(context.Background(), req.own(), due.Deadline(req.LoadTimeout))
		g.job, g.timer = j, time.AfterFunc(g.Wait, func() { g.launch(j) })
	}
	j := g.job
	added := j.add(r)
	if len(j.runs) >= g.Max {
		if g.timer.Stop() {
			j.start()
		}
		g.job, g.timer = nil, nil
	}
	return added
}

// launch starts j once its Wait is over. While it waits for room it goes on taking
// runs, or the queue would fill with small batches just when the origin is busiest.
func (g *Gatherer[V]) launch(j *job[V]) {
	g.mu.Lock()
	if runs := j.runs; g.job == j && !j.refresh && !j.admitted(runs) {
		g.mu.Unlock()
		j.awaitTurn(runs)
		g.mu.Lock()
	}
	if g.job == j {
		g.job, g.timer = nil, nil
	}
	g.mu.Unlock()
	j.start()
}
