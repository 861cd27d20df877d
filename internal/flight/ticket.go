package flight

import (
	"slices"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/stamp"
)

// Ticket is a job's part in the load of one key.
type Ticket[T, P any] struct {
	flight *flight[T, P]
	waiter *waiter[T, P] // nil for a refresh
	job    *job[T, P]

	verdict  Verdict[T] // set by Commit
	stored   chan struct{}
	proof    *Proof[P]
	resigned bool
	retired  bool
}

// Key returns the key that the ticket is for.
func (t *Ticket[T, P]) Key() string { return t.flight.key }

// Kind is a way for a ticket to end.
type Kind int

const (
	// Failed is a producer's error.
	Failed Kind = iota
	// Answered is a result for all who wait.
	Answered
	// Omitted is an answer for batches alone. Other callers run their own work.
	Omitted
	// Found is a result that was read, not produced.
	Found
	// Passed is no result. Its own caller looks again, and those who wait run their own work.
	Passed
)

// Verdict is how a ticket ends.
type Verdict[T any] struct {
	Kind   Kind
	Value  T
	Err    error
	ReadAt stamp.Stamp // for Found: a Tick from before the read
}

func (f *flight[T, P]) issue(w *waiter[T, P]) *Ticket[T, P] {
	t := &Ticket[T, P]{flight: f, waiter: w}
	f.running = append(f.running, t)
	return t
}

func (t *Ticket[T, P]) outcomeFor(w *waiter[T, P]) Outcome[T] {
	if t.verdict.Kind == Passed || (t.verdict.Kind == Omitted && !w.caller.req.Batch) {
		return Outcome[T]{Retry: true}
	}
	return Outcome[T]{Value: t.verdict.Value, Err: t.verdict.Err, Own: w == t.waiter && t.verdict.Kind != Found}
}

// Commit offers an answer or an omission as the flight's result, and reports
// whether it may be stored. Writes to the key then wait for the ticket's Settle.
func (g *Group[T, P]) Commit(t *Ticket[T, P], v Verdict[T]) (store bool) {
	g.mu.Lock()
	defer g.unlock()
	f := t.flight
	if t.retired || f.winner != nil || (v.Kind == Omitted && f.wantsOwnAnswer(t)) {
		return false
	}
	f.winner, t.verdict = t, v
	if g.flights[f.key] == f {
		t.stored = g.beginStoreLocked(f.key)
	}
	return t.stored != nil
}

// wantsOwnAnswer reports whether anybody in f would not take t's omission for an answer.
func (f *flight[T, P]) wantsOwnAnswer(t *Ticket[T, P]) bool {
	for w := range f.queued {
		if !w.caller.req.Batch {
			return true
		}
	}
	return slices.ContainsFunc(f.running, func(other *Ticket[T, P]) bool { return other != t })
}

// Settle ends each ticket with its verdict, and serves those who wait for it.
// An answer or an omission goes through Commit first.
func (g *Group[T, P]) Settle(tickets []*Ticket[T, P], verdicts []Verdict[T]) {
	g.mu.Lock()
	defer g.unlock()
	for i, t := range tickets {
		if !t.retired {
			t.verdict = verdicts[i]
			g.settleLocked(t)
		}
	}
}

func (g *Group[T, P]) abortLocked(t *Ticket[T, P], err error) {
	if t != t.flight.winner {
		t.verdict = Verdict[T]{Kind: Failed, Err: err}
	}
	g.settleLocked(t)
}

func (g *Group[T, P]) settleLocked(t *Ticket[T, P]) {
	f, w := t.flight, t.waiter
	switch {
	case f.winner == t:
		g.winLocked(t)
	case f.winner != nil && w.waiting() && !g.hold.OwnResult:
		w.place = f.queue.PushBack(w)
	case w.waiting():
		w.serve(t.outcomeFor(w))
	}
	if f.winner == nil {
		g.serveQueueLocked(t)
	}
	g.retireLocked(t)
	if f.winner == nil {
		g.promoteLocked(f)
	}
	g.disposeLocked(f)
}

// winLocked serves the flight from t, and frees the key.
func (g *Group[T, P]) winLocked(t *Ticket[T, P]) {
	f := t.flight
	if t.stored != nil {
		g.endStoreLocked(f.key, t.stored)
	}
	g.dropLocked(f)
	for w := range f.queued {
		w.serve(t.outcomeFor(w))
	}
	for _, other := range slices.Clone(f.running) {
		if other != t && g.hold.OwnResult && other.waiter.waiting() {
			continue
		}
		if other.waiter.waiting() {
			other.waiter.serve(t.outcomeFor(other.waiter))
		}
		if other != t {
			g.retireLocked(other)
		}
	}
}

// serveQueueLocked serves those in the queue for whom t's verdict, which did not win, is the last word.
func (g *Group[T, P]) serveQueueLocked(t *Ticket[T, P]) {
	v := t.verdict
	for w := range t.flight.queued {
		switch {
		case v.Kind == Found && w.joined >= v.ReadAt:
			// The read is older than this caller, who may know of a later write by another process.
			w.serve(Outcome[T]{Retry: true})
		case v.Kind == Found, v.Kind == Failed && !g.hold.OwnError, v.Kind == Omitted && w.caller.req.Batch:
			w.serve(t.outcomeFor(w))
		}
	}
}

// promoteLocked lets the oldest queued callers run their own work, while there is room.
func (g *Group[T, P]) promoteLocked(f *flight[T, P]) {
	for w := range f.queued {
		switch {
		case len(f.running) >= g.hold.Fetches:
			return
		case w.caller.ctx.Err() != nil:
			w.serve(Outcome[T]{Retry: true}) // Its next step finds its context ended.
		case w.caller.req.Deadline <= clock.Now():
			w.serve(Outcome[T]{Err: fault.ErrTimeout})
		case g.flights[f.key] != f || g.life.Err() != nil:
			w.serve(Outcome[T]{Retry: true})
		default:
			w.dequeue()
			g.promoted = append(g.promoted, f.issue(w))
		}
	}
	if len(f.running) == 0 {
		g.dropLocked(f)
	}
}
