package cached

import (
	"context"
	"sync"

	"github.com/cached/cached/internal/crew"
	"github.com/cached/cached/internal/flight"
	"github.com/cached/cached/internal/wire"
)

// job does a caller's work for the keys that the flights have given it.
type job[V any] struct {
	*Cache[V]
	work work[V]
}

// task is a job's progress on one key.
type task[V any] struct {
	ticket *flight.Ticket[*entry[V], basis]
	seen   reading[V] // the latest reading, if the job made one
	tags   []wire.Tag
	store  bool // the result may be written back
	lease  lease[V]

	verdict flight.Verdict[*entry[V]]
	change  change[V] // the write-back
}

func (t *task[V]) key() string { return t.ticket.Key() }

// run loads the keys of tickets. Only with a Lease does it go round more than
// once, for keys that another process is loading.
func (j *job[V]) run(ctx context.Context, tickets []*flight.Ticket[*entry[V], basis]) {
	tasks := make([]*task[V], len(tickets))
	for i, ticket := range tickets {
		tasks[i] = &task[V]{ticket: ticket}
	}
	var producers sync.WaitGroup
	defer producers.Wait()
	for poll := newBackoff(j.opts.Lease); ctx.Err() == nil; {
		mine, theirs := j.claim(ctx, j.recheck(ctx, tasks))
		if len(mine) > 0 && len(theirs) > 0 {
			producers.Go(func() { j.fulfil(ctx, mine) }) // The other keys do not wait for this producer.
		} else if len(mine) > 0 {
			j.fulfil(ctx, mine)
		}
		if j.work.refresh {
			j.settle(theirs, flight.Passed)
			return
		}
		if tasks = theirs; len(tasks) == 0 || !poll.sleep(ctx) {
			return
		}
	}
}

// recheck settles the tasks that need no load after all, and returns the others.
// Without it, a caller whose read missed just before a load was stored would load again.
func (j *job[V]) recheck(ctx context.Context, tasks []*task[V]) []*task[V] {
	// A load that has been beaten takes no lease: others would wait for a result that is never stored.
	passed, tasks := partition(tasks, func(t *task[V]) bool {
		return (j.work.refresh && j.pauses.holds(t.key())) || (j.opts.Lease > 0 && j.flights.Beaten(t.ticket))
	})
	j.settle(passed, flight.Passed)
	// Another process may have done the work that a lease or a near copy hides.
	always := j.opts.Lease > 0 || (j.work.refresh && j.opts.Near.MaxEntries > 0)
	doubtful, rest := partition(tasks, func(t *task[V]) bool { return always || j.flights.Changed(t.key(), j.work.since) })
	if len(doubtful) == 0 {
		return rest
	}
	readAt, start := j.flights.Tick(), j.events.start()
	var found []*task[V]
	for i, r := range j.store.reread(ctx, keysOf(doubtful), j.work.briefOp()) {
		t := doubtful[i]
		if t.seen = r; r.err != nil {
			j.events.swallowed(ctx, "read", t.key(), start, r.err)
		}
		if r.state() == fresh || (r.state() == stale && !j.work.refresh) {
			t.verdict = flight.Verdict[*entry[V]]{Value: r.entry, Err: r.entry.err(), ReadAt: readAt}
			found = append(found, t)
		}
	}
	j.settle(found, flight.Found)
	_, tasks = partition(tasks, func(t *task[V]) bool { return t.verdict.Kind == flight.Found })
	return tasks
}

// claim returns the tasks that this job is to produce, and those that another process is.
func (j *job[V]) claim(ctx context.Context, tasks []*task[V]) (mine, theirs []*task[V]) {
	theirs, tasks = partition(tasks, j.leasedElsewhere)
	if len(tasks) == 0 {
		return nil, theirs
	}
	// Versions come first: a value is as old as the start of its producer.
	tags, store := unversioned(j.work.Tags), !j.work.NoStore && !j.keepsNone
	if store {
		start := j.events.start()
		versions, err := j.tags.versions(ctx, j.work.Tags, j.work.briefOp())
		if store = err == nil; store {
			tags = versions
		} else {
			j.events.swallowed(ctx, "read", tasks[0].key(), start, err)
		}
	}
	for _, t := range tasks {
		t.tags, t.store = tags, store
	}
	if j.opts.Lease == 0 || !store {
		return tasks, theirs
	}
	crew.Each(len(tasks), func(i int) { j.acquire(ctx, tasks[i]) })
	mine, lost := partition(tasks, func(t *task[V]) bool { return t.lease.held != nil || !t.store })
	return mine, append(theirs, lost...)
}

func (j *job[V]) settle(tasks []*task[V], kind flight.Kind) {
	for _, t := range tasks {
		t.verdict.Kind = kind
	}
	j.settleEach(tasks)
}

func (j *job[V]) settleEach(tasks []*task[V]) {
	if len(tasks) == 0 {
		return
	}
	verdicts := make([]flight.Verdict[*entry[V]], len(tasks))
	tickets := make([]*flight.Ticket[*entry[V], basis], len(tasks))
	for i, t := range tasks {
		tickets[i], verdicts[i] = t.ticket, t.verdict
	}
	j.flights.Settle(tickets, verdicts)
}

func keysOf[V any](tasks []*task[V]) []string {
	keys := make([]string, len(tasks))
	for i, t := range tasks {
		keys[i] = t.key()
	}
	return keys
}

func partition[T any](all []T, match func(T) bool) (matching, others []T) {
	for _, item := range all {
		if match(item) {
			matching = append(matching, item)
		} else {
			others = append(others, item)
		}
	}
	return matching, others
}
