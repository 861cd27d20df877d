package flight

import (
	"context"
	"slices"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/detach"
	"github.com/cached/cached/internal/fault"
)

type mode bool

const (
	foreground mode = false
	background mode = true
)

// job is one run of a request's work. The group's lock guards it.
type job[T, P any] struct {
	parent     *job[T, P] // the job of this group whose producer waits for this one
	tickets    []*Ticket[T, P]
	open       int // tickets not yet retired
	deadline   clock.Time
	disposable bool
	mode       mode
	cancel     context.CancelFunc
}

// jobKey finds a group's job in the context of its work.
type jobKey[T, P any] struct{ group *Group[T, P] }

func (g *Group[T, P]) jobOf(ctx context.Context) *job[T, P] {
	j, _ := ctx.Value(jobKey[T, P]{g}).(*job[T, P])
	return j
}

// startLocked runs a job for tickets, if there are any, with the values of ctx but not its end.
func (g *Group[T, P]) startLocked(ctx context.Context, req Request[T, P], tickets []*Ticket[T, P], deadline clock.Time, m mode) {
	if len(tickets) == 0 {
		return
	}
	j := &job[T, P]{tickets: tickets, open: len(tickets), deadline: deadline, disposable: req.Disposable, mode: m}
	if m == background {
		g.refreshes++
	} else {
		j.parent = g.jobOf(ctx)
	}
	for _, t := range tickets {
		t.job = j
	}
	ctx, j.cancel = deadline.Context(detach.Graft(g.life, ctx), fault.ErrTimeout)
	ctx = context.WithValue(ctx, jobKey[T, P]{g}, j)
	g.crew.Go(func() {
		defer g.finish(ctx, j)
		req.Work(ctx, slices.Clone(tickets))
	})
}

// finish fails the tickets that the work left, so that no key is ever stuck.
func (g *Group[T, P]) finish(ctx context.Context, j *job[T, P]) {
	g.mu.Lock()
	defer g.unlock()
	j.cancel()
	for _, t := range j.tickets {
		if !t.retired {
			g.abortLocked(t, context.Cause(ctx))
		}
	}
}

// isLoadingLocked reports whether ctx is that of a producer that a load of key waits for.
func (g *Group[T, P]) isLoadingLocked(ctx context.Context, key string) bool {
	for j := g.jobOf(ctx); j != nil; j = j.parent {
		if slices.ContainsFunc(j.tickets, func(t *Ticket[T, P]) bool { return !t.retired && t.flight.key == key }) {
			return true
		}
	}
	return false
}

// expireLocked fails the tickets of f that are past their deadline, without waiting for their jobs to notice.
func (g *Group[T, P]) expireLocked(f *flight[T, P]) {
	now := clock.Now()
	for _, t := range slices.Clone(f.running) {
		if !t.retired && t.job != nil && t.job.deadline <= now && t != f.winner {
			g.abortLocked(t, fault.ErrTimeout)
		}
	}
}

// retireLocked takes t out of its flight, and ends a flight or a job that has no ticket left.
func (g *Group[T, P]) retireLocked(t *Ticket[T, P]) {
	t.retired = true
	f := t.flight
	f.running = slices.DeleteFunc(f.running, func(other *Ticket[T, P]) bool { return other == t })
	if len(f.running) == 0 && f.queue.Len() == 0 {
		g.dropLocked(f)
	}
	if t.job.open--; t.job.open > 0 {
		return
	}
	if t.job.mode == background {
		g.refreshes--
	}
	// A job past its deadline is about to end by itself, and its producer should see why.
	if clock.Now() < t.job.deadline {
		t.job.cancel()
	}
}
