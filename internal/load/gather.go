package load

import (
	"context"
	"slices"
	"sync"
	"time"
	"weak"

	"github.com/cached/cached/internal/clock"
)

// Gatherer puts the runs of separate calls into one job.
type Gatherer struct {
	Max  int
	Wait time.Duration

	mu  sync.Mutex
	job weak.Pointer[job] // the latest, which takes runs until it is sealed
}

// add gives r to the job that is still taking runs, or to a new one.
func (g *Gatherer) add(e *Engine, req *Request, r *run) {
	g.mu.Lock()
	defer g.mu.Unlock()
	j := g.job.Value()
	runs := 0
	if j != nil && j.takes(e, req, r) {
		runs = j.add(r)
	}
	if runs == 0 {
		// The keys are those of different callers, so the producer gets no caller's values.
		j = e.newJob(context.Background(), new(req.own()), clock.Now())
		runs = j.add(r)
		g.job = weak.Make(j)
		j.gathering = time.AfterFunc(g.Wait, j.load)
	}
	if runs >= g.Max {
		j.seal()
		if j.gathering.Stop() {
			j.start()
		}
	}
}

// takes is false once the cache's mode has changed, and for a key that another caller in shadow has brought.
func (j *job) takes(e *Engine, req *Request, r *run) bool {
	if j.engine != e || j.sharing != req.sharing {
		return false
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	sameKey := func(other *run) bool { return other.flight.line.key == r.flight.line.key }
	return j.sharing == shared || !slices.ContainsFunc(j.runs, sameKey)
}
