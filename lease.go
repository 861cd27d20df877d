package cached

import (
	"context"
	"crypto/rand"
	"errors"
	mathrand "math/rand/v2"
	"slices"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/crew"
	"github.com/cached/cached/internal/flight"
	"github.com/cached/cached/internal/guard"
	"github.com/cached/cached/internal/wire"
)

const (
	firstPoll = 5 * time.Millisecond
	lastPoll  = 250 * time.Millisecond

	// maxSwaps bounds the tries at an entry that keeps changing under its holder's own token.
	maxSwaps = 4
)

// claim marks an entry as being loaded. It lives inside the entry, so whatever
// replaces or removes the entry also takes the claim from its holder.
type claim struct {
	token string
	until clock.Time
}

// lease is a task's hold on its key.
type lease[V any] struct {
	token string
	held  *entry[V] // the claimed entry as last seen, or nil if the task has no lease
	proof *flight.Proof[basis]
}

func (e *entry[V]) claimedAt(now clock.Time) bool {
	return e != nil && e.claim.token != "" && now < e.claim.until
}

func (e *entry[V]) claimedBy(token string) bool { return e != nil && e.claim.token == token }

// withClaim returns e's value, if it still has one, under a claim or under none.
// The tags join the value's own, so that invalidating one voids the claim too.
func (e *entry[V]) withClaim(cl claim, tags []wire.Tag) *entry[V] {
	if !e.keptAt(clock.Now()) {
		if cl.token == "" {
			return nil
		}
		return husk[V](extras{claim: cl, tags: tags})
	}
	next := *e
	next.extras = &extras{claim: cl, tags: slices.Clone(e.tags), raw: e.raw}
	for _, tag := range tags {
		if !slices.Contains(next.tags, tag) {
			next.tags = append(next.tags, tag)
		}
	}
	return &next
}

// leasedElsewhere reports whether t must wait for another process. The
// producers of one flight share a claim.
func (j *job[V]) leasedElsewhere(t *task[V]) bool {
	e := t.seen.entry
	return j.opts.Lease > 0 && e.claimedAt(t.seen.at) && !j.sharedInFlight(t, e.claim.token)
}

// sharedInFlight reports whether another producer of t's flight works under token.
// t gives up its own part first, so that of two that end together, one is last.
func (j *job[V]) sharedInFlight(t *task[V], token string) bool {
	return slices.ContainsFunc(j.flights.Resign(t.ticket), func(b basis) bool { return b.token == token })
}

// acquire claims t's key. If the backend fails, t goes on alone and stores nothing.
func (j *job[V]) acquire(ctx context.Context, t *task[V]) {
	old := t.seen.entry
	switch {
	case t.seen.unreachable():
		t.store = false
		return
	case old.claimedAt(t.seen.at):
		t.lease = lease[V]{token: old.claim.token, held: old}
		return
	}
	cl := claim{token: rand.Text(), until: clock.Now().Add(j.opts.Lease)}
	next := old.withClaim(cl, t.tags)
	if !next.valueless && next.expiresAt == clock.Never {
		// Node's entries name no expiry, and rewriting one would otherwise make it last for ever.
		next.expiresAt = clock.Now().Deadline(j.work.Expire)
		next.keepUntil = next.expiresAt.Add(j.opts.StaleIfError)
	}
	start := j.events.start()
	swapped, err := j.store.swap(ctx, old, change[V]{t.key(), next}, j.work.briefOp())
	if errors.Is(err, ErrTooLarge) {
		next = husk[V](extras{claim: cl, tags: t.tags}) // The old value leaves no room for a claim.
		swapped, err = j.store.swap(ctx, old, change[V]{t.key(), next}, j.work.briefOp())
	}
	if err != nil {
		j.events.swallowed(ctx, "claim", t.key(), start, err)
		t.store = false
	}
	// A swap that failed may still have landed, and must then be released.
	if swapped || (err != nil && !errors.Is(err, ErrUnavailable)) {
		t.lease = lease[V]{token: cl.token, held: next}
	}
}

// renewal returns the chore that keeps the claims of tasks from lapsing, or nil if there is no Lease.
func (j *job[V]) renewal(tasks []*task[V]) *chore {
	if j.opts.Lease == 0 {
		return nil
	}
	renew := func(ctx context.Context, t *task[V]) {
		if !t.store {
			return
		}
		start := j.events.start()
		err := j.replace(ctx, t, j.work.briefOp(), func(held *entry[V]) *entry[V] {
			return held.withClaim(claim{t.lease.token, clock.Now().Add(j.opts.Lease)}, t.tags)
		})
		if err != nil {
			j.events.swallowed(ctx, "claim", t.key(), start, err)
		} else if t.lease.held == nil {
			j.flights.Disprove(t.key(), t.lease.proof)
		}
	}
	return &chore{
		every: max(j.opts.Lease/3, time.Millisecond),
		do:    func(ctx context.Context) { crew.Each(len(tasks), func(i int) { renew(ctx, tasks[i]) }) },
	}
}

// surrender ends t's lease: with its write-back, or else by releasing the claim.
func (j *job[V]) surrender(ctx context.Context, t *task[V], op guard.Op) (err error) {
	if t.store {
		err = j.replace(ctx, t, op, func(*entry[V]) *entry[V] { return t.change.entry })
		if err == nil {
			return nil
		}
	}
	if t.lease.held == nil || j.sharedInFlight(t, t.lease.token) {
		return err
	}
	return errors.Join(err, j.replace(ctx, t, op, func(held *entry[V]) *entry[V] {
		if errors.Is(err, ErrTooLarge) {
			return nil
		}
		return held.withClaim(claim{}, nil)
	}))
}

// replace swaps t's claimed entry for the next one, unless the claim has been
// taken. It never falls back to a plain write, which could undo another's Set.
func (j *job[V]) replace(ctx context.Context, t *task[V], op guard.Op, next func(held *entry[V]) *entry[V]) error {
	for range maxSwaps {
		if !t.lease.held.claimedBy(t.lease.token) {
			break
		}
		to := change[V]{t.key(), next(t.lease.held)}
		swapped, err := j.store.swap(ctx, t.lease.held, to, op)
		if swapped {
			t.lease.held = to.entry
		}
		if swapped || err != nil {
			return err
		}
		// The entry is not as last seen, but a renewal that timed out may be all that happened.
		r := j.store.reread(ctx, []string{t.key()}, op)[0]
		if r.unreachable() {
			return r.err
		}
		t.lease.held = r.entry
	}
	t.lease.held = nil
	return nil
}

// backoff spaces out the polls of a process that waits for another's load.
type backoff struct{ next, last time.Duration }

func newBackoff(lease time.Duration) *backoff {
	last := max(min(lease/4, lastPoll), time.Millisecond)
	return &backoff{next: min(firstPoll, last), last: last}
}

// sleep reports false if ctx ended first.
func (b *backoff) sleep(ctx context.Context) bool {
	pause := b.next - mathrand.N(b.next/4) //nolint:gosec // It only keeps processes out of step.
	b.next = min(2*b.next, b.last)
	return clock.Sleep(ctx, pause)
}
