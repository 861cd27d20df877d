// Package flight is the one load mechanism: it decides who runs a producer for
// a key, who waits, who gets which result, and whether that result may be stored.
//
// A flight is the load of one key. A job is one run of a caller's work, and
// holds a ticket in each flight that it serves: one for a single read, many for
// a batch. What the work does, and what a value is, are the user's affair.
package flight

import (
	"container/list"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/crew"
	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/stamp"
)

// ErrCycle is the result of a load that would wait for itself.
var ErrCycle = errors.New("a producer asked for the key that it is loading")

// Hold is cached.Hold.
type Hold struct {
	Max       int
	Fetches   int
	OwnResult bool
	OwnError  bool
}

// Request is what a caller brings to a load. T is a value, and P is a ticket's proof.
type Request[T, P any] struct {
	// Work runs in a goroutine of its own, and must return soon after ctx ends.
	// Tickets that it leaves unsettled fail with the cause of ctx.
	Work func(ctx context.Context, tickets []*Ticket[T, P])

	Timeout    time.Duration // bounds a job; 0 = none
	Deadline   clock.Time    // bounds the caller's whole wait
	Batch      bool          // runs only for keys that nobody is loading, and takes an omission for an answer
	Disposable bool          // nothing will be stored, so the job ends with its last waiter
}

// Outcome is what a caller gets for one key.
type Outcome[T any] struct {
	Value T
	Err   error
	Own   bool // it came from the caller's own job
	Retry bool // there is no result: read the key again
}

// Group holds the flights of one cache.
type Group[T, P any] struct {
	hold         Hold
	maxRefreshes int
	life         context.Context
	end          context.CancelCauseFunc
	crew         *crew.Crew
	changes      stamp.Log

	mu        sync.Mutex
	flights   map[string]*flight[T, P] // those that callers may join, and whose result may be stored
	refreshes int
	promoted  []*Ticket[T, P] // issued to queued callers; unlock starts their jobs
	fence
}

type flight[T, P any] struct {
	key     string
	running []*Ticket[T, P]
	queue   list.List     // of *waiter, oldest first
	winner  *Ticket[T, P] // the first to succeed
}

// NewGroup returns an empty group whose goroutines belong to workers.
func NewGroup[T, P any](hold Hold, maxRefreshes int, workers *crew.Crew) *Group[T, P] {
	hold.Fetches = max(hold.Fetches, 1)
	g := &Group[T, P]{
		hold:         hold,
		maxRefreshes: maxRefreshes,
		crew:         workers,
		flights:      map[string]*flight[T, P]{},
		fence:        fence{writing: map[string]int{}, storing: map[string]chan struct{}{}},
	}
	g.life, g.end = context.WithCancelCause(context.Background())
	return g
}

// Close cancels every job and releases every waiter with ErrClosed.
func (g *Group[T, P]) Close() { g.end(fault.ErrClosed) }

// Life is a context that ends with Close.
func (g *Group[T, P]) Life() context.Context { return g.life }

// Load joins or starts a load of each key, which must be distinct, and waits
// for them all. If ctx ends first, it returns ctx's error, which is also the
// outcome of each key that was still loading.
func (g *Group[T, P]) Load(ctx context.Context, keys []string, req Request[T, P]) ([]Outcome[T], error) {
	c := newCaller(ctx, len(keys), req)
	g.mu.Lock()
	var tickets []*Ticket[T, P]
	for i, key := range keys {
		if t := g.admitLocked(&c.waiters[i], key); t != nil {
			tickets = append(tickets, t)
		}
	}
	g.startLocked(ctx, req, tickets, req.Deadline, foreground)
	g.unlock()

	err := g.await(c)
	return c.outcomes, err
}

// admitLocked gives w a place or a refusal, and returns its ticket if it is to run.
func (g *Group[T, P]) admitLocked(w *waiter[T, P], key string) *Ticket[T, P] {
	if g.isLoadingLocked(w.caller.ctx, key) {
		w.serve(Outcome[T]{Err: ErrCycle})
		return nil
	}
	if f := g.flights[key]; f != nil {
		g.expireLocked(f)
	}
	f := g.flightLocked(key)
	w.flight, w.joined = f, g.changes.Now()

	room := g.hold.Fetches
	if w.caller.req.Batch {
		room = 1
	}
	switch {
	case f.winner == nil && len(f.running) < room:
		return f.issue(w)
	case f.winner == nil && g.hold.Max != 0 && f.queue.Len() >= g.hold.Max:
		w.serve(Outcome[T]{Err: fault.ErrHoldFull})
	default:
		w.place = f.queue.PushBack(w)
	}
	return nil
}

// Refresh starts a job that nobody waits for, for those keys that nobody is
// loading, unless too many such jobs are running. It calls request only then.
func (g *Group[T, P]) Refresh(ctx context.Context, keys []string, request func() Request[T, P]) {
	g.mu.Lock()
	defer g.unlock()
	if g.refreshes >= g.maxRefreshes {
		return
	}
	var tickets []*Ticket[T, P]
	for _, key := range keys {
		if g.flights[key] == nil {
			tickets = append(tickets, g.flightLocked(key).issue(nil))
		}
	}
	if len(tickets) > 0 {
		req := request()
		g.startLocked(ctx, req, tickets, clock.Now().Deadline(req.Timeout), background)
	}
}

func (g *Group[T, P]) flightLocked(key string) *flight[T, P] {
	f := g.flights[key]
	if f == nil {
		f = &flight[T, P]{key: key}
		g.flights[key] = f
	}
	return f
}

// dropLocked closes f to later callers and keeps its result from being stored.
func (g *Group[T, P]) dropLocked(f *flight[T, P]) {
	if g.flights[f.key] == f {
		delete(g.flights, f.key)
	}
}

// unlock starts the jobs of promoted waiters, one for each caller however many
// of its keys were passed to it, and unlocks the group.
func (g *Group[T, P]) unlock() {
	defer g.mu.Unlock()
	if len(g.promoted) == 0 {
		return
	}
	tickets := map[*caller[T, P]][]*Ticket[T, P]{}
	for _, t := range g.promoted {
		tickets[t.waiter.caller] = append(tickets[t.waiter.caller], t)
	}
	g.promoted = nil
	for c, own := range tickets {
		g.startLocked(c.ctx, c.req, own, clock.Now().Deadline(c.req.Timeout), foreground)
	}
}
