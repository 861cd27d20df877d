package load

import (
	"slices"
	"time"

	"github.com/cached/cached/internal/load/lease"
	"github.com/cached/cached/internal/store"
)

// fleet is how this process's loads are ordered with those of others.
type fleet[V any] interface {
	// taken reports whether a read shows that another process is loading its key.
	taken(store.Read[V]) bool
	// waits reports whether r is to wait for such a load, as far as its read tells.
	waits(r *run[V]) bool
	// claim splits runs into those that j may produce now, and those that it must wait for.
	claim(j *job[V], runs []*run[V]) (mine, theirs []*run[V])
	poll(polls int) time.Duration
	// verify tells, from a read that began after r's producer, whether another process has written the key.
	verify(r *run[V], read store.Read[V]) verdict
	// write makes changes, which are for the first of runs, and lets go of all their keys.
	write(j *job[V], runs []*run[V], changes []store.Change[V])
	abandon(runs []*run[V])
}

// solo is the fleet without Lease: each process loads for itself, and promises the others nothing.
type solo[V any] struct{ store store.Store[V] }

func (solo[V]) taken(store.Read[V]) bool              { return false }
func (solo[V]) waits(*run[V]) bool                    { return false }
func (solo[V]) poll(int) time.Duration                { return 0 }
func (solo[V]) verify(*run[V], store.Read[V]) verdict { return stands }
func (solo[V]) abandon([]*run[V])                     {}

func (solo[V]) claim(j *job[V], runs []*run[V]) (mine, theirs []*run[V]) {
	j.readVersions(runs)
	return runs, nil
}

func (s solo[V]) write(j *job[V], _ []*run[V], changes []store.Change[V]) {
	if len(changes) > 0 {
		store.Replace(j.values, s.store, changes, j.writeBackOp())
	}
}

// leased is the fleet with Lease.
type leased[V any] struct{ *lease.Keeper[V] }

func (l leased[V]) taken(read store.Read[V]) bool { return l.Taken(read) }
func (l leased[V]) poll(polls int) time.Duration  { return l.Poll(polls) }

func (l leased[V]) waits(r *run[V]) bool {
	if r.claim == nil {
		r.claim = &lease.Claim[V]{Key: r.flight.key}
	}
	r.claim.Read = r.read
	return l.Waits(r.claim)
}

func (l leased[V]) claim(j *job[V], runs []*run[V]) (mine, theirs []*run[V]) {
	for _, r := range runs {
		if !l.waits(r) {
			mine = append(mine, r)
		}
	}
	if j.readVersions(mine); j.tagErr != nil {
		for _, r := range mine {
			r.claim.Standing = lease.Unordered // Nothing can be stored, so nobody should wait for it.
		}
	} else {
		terms := &lease.Terms{Tags: j.versions, Expire: j.Expire, NoStore: j.NoStore, Op: j.briefOp()}
		j.inParts(mine, func(j *job[V], part []*run[V]) { l.Acquire(j, claimsOf(part), terms) })
	}
	for _, r := range runs {
		if r.claim.Standing == lease.Waiting {
			theirs = append(theirs, r)
		}
	}
	return slices.DeleteFunc(mine, func(r *run[V]) bool { return r.claim.Standing == lease.Waiting }), theirs
}

func (leased[V]) verify(r *run[V], read store.Read[V]) verdict {
	switch {
	case r.claim.Standing == lease.Unordered || read.Unreachable() || read.From == store.FromNear:
		return unknown
	case read.Entry.Token() != r.claim.Token:
		return overtaken
	}
	return stands
}

func (l leased[V]) write(j *job[V], runs []*run[V], changes []store.Change[V]) {
	claims := claimsOf(runs)
	l.Store(j.values, claims[:len(changes)], changes, j.writeBackOp())
	l.Release(j.values, claims, j.writeBackOp())
}

func (leased[V]) abandon(runs []*run[V]) {
	for _, r := range runs {
		r.claim.Abandon()
	}
}

func claimsOf[V any](runs []*run[V]) []*lease.Claim[V] {
	claims := make([]*lease.Claim[V], len(runs))
	for i, r := range runs {
		claims[i] = r.claim
	}
	return claims
}
