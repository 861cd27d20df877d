package cached

import (
	"cmp"
	"context"
	"errors"

	"github.com/cached/cached/internal/crew"
	"github.com/cached/cached/internal/flight"
)

// fulfil runs the producer for tasks, stores what may be stored, and serves those who wait.
func (j *job[V]) fulfil(ctx context.Context, tasks []*task[V]) {
	for _, t := range tasks {
		b := basis{tags: t.tags}
		if t.store {
			b.token = t.lease.token
		}
		if b.token != "" || len(b.tags) > 0 {
			t.lease.proof = j.flights.Prove(t.ticket, b)
		}
	}
	p := j.produce(ctx, &j.work, keysOf(tasks), j.renewal(tasks))
	for _, t := range tasks {
		j.judge(t, p)
		if j.work.refresh && (t.verdict.Kind == flight.Failed || !t.store) {
			j.pauses.begin(t.key())
		}
		// Commit makes a later write wait for the write-back, and refuses it after an earlier one.
		won := t.verdict.Kind != flight.Failed && j.flights.Commit(t.ticket, t.verdict)
		t.store = t.store && won && !p.call.NoStore
	}
	// Store before freeing the key, or a late caller loads again.
	j.writeBack(context.WithoutCancel(ctx), tasks)
	j.settleEach(tasks)
}

// judge sets a task's verdict and its write-back from what the producer returned.
func (j *job[V]) judge(t *task[V], p product[V]) {
	value, returned := p.values[t.key()]
	err := p.err
	if j.work.many != nil && errors.Is(err, ErrNotFound) {
		err = nil // It is about the keys that were left out.
	}
	if err == nil && returned && j.keepsLive {
		value, err = j.copyOf(value) // The producer may keep its own.
	}
	t.change = change[V]{key: t.key()}
	t.verdict = flight.Verdict[*entry[V]]{Kind: flight.Answered, Value: unstored(value), Err: err}
	switch {
	case err == nil && returned:
		t.change.entry = j.newEntry(value, &p.call, t.tags)
		t.verdict.Value = t.change.entry
	case err == nil:
		t.change.entry = j.newNotFound(t.tags)
		t.verdict.Kind, t.verdict.Err = flight.Omitted, ErrNotFound
	case errors.Is(err, ErrNotFound):
		t.change.entry = j.newNotFound(t.tags)
	default:
		t.verdict.Kind = flight.Failed
		// A batch passes on the values that came with the error. A lone producer's may be a mere zero.
		t.verdict.Value.extras = &extras{valueless: !returned || j.work.many == nil || p.err == nil}
	}
}

// writeBack stores the results that may be stored, and gives up the leases of the rest.
func (j *job[V]) writeBack(ctx context.Context, tasks []*task[V]) {
	start := j.events.start()
	// Writes to the key wait for this one, so even with no Timeout it must end.
	op := j.work.op()
	op.Timeout = cmp.Or(op.Timeout, max(j.work.LoadTimeout, defaultLoadTimeout))

	var errs []error
	if j.opts.Lease > 0 {
		errs = make([]error, len(tasks))
		crew.Each(len(tasks), func(i int) { errs[i] = j.surrender(ctx, tasks[i], op) })
	} else {
		tasks, _ = partition(tasks, func(t *task[V]) bool {
			return t.store && (t.change.entry != nil || !j.work.sawNone || t.seen.entry != nil)
		})
		changes := make([]change[V], len(tasks))
		for i, t := range tasks {
			changes[i] = t.change
		}
		errs = j.apply(ctx, changes, op)
	}
	for i, err := range errs {
		if err == nil {
			continue
		}
		j.events.swallowed(ctx, "write-back", tasks[i].key(), start, err)
		if j.work.refresh {
			j.pauses.begin(tasks[i].key())
		}
	}
}
