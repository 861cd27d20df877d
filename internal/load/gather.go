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

	mu    sync.Mutex
	job   *job[V] // the one that is still taking runs
	timer *time.Timer
}

// add gives r to the open job, as job.add does.
func (g *Gatherer[V]) add(e *Engine[V], req *Request[V], r run[V]) *run[V] {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.job == nil {
		// The keys are those of different callers, so the producer gets no caller's values.
		j := e.newJob(context.Background(), req.own(), clock.Now().Add(g.Wait).Deadline(req.LoadTimeout))
		g.job, g.timer = j, time.AfterFunc(g.Wait, func() {
			g.mu.Lock()
			defer g.mu.Unlock()
			if g.job == j {
				g.startLocked()
			}
		})
	}
	added := g.job.add(r)
	if len(g.job.runs) >= g.Max {
		g.timer.Stop()
		g.startLocked()
	}
	return added
}

func (g *Gatherer[V]) startLocked() {
	g.job.start()
	g.job = nil
}
