package load

import (
	"slices"
	"time"

	"github.com/cached/cached/internal/load/lease"
	"github.com/cached/cached/internal/store"
)

// fleet is how this process's loads are ordered with those of others.
type fleet interface {
	// taken reports whether a read shows that another process is loading its key.
	taken(*store.Read) bool
	// defers reports whether r is to wait for such a load, as far as its read tells.
	defers(r *run) bool
	// claimSparesRead reports whether r's claim would fail if its read were out of date.
	claimSparesRead(r *run) bool
	// claim splits runs into those that j may produce now, and those that it must wait for.
	claim(j *job, runs []*run) (mine, theirs []*run)
	poll(polls int) time.Duration
	// verify tells, from a read that began after r's producer, whether another process has written the key.
	verify(r *run, read *store.Read) verdict
	// write makes changes, which are for the first of runs, and lets go of all their keys.
	write(j *job, runs []*run, changes []store.Change)
	// abandon lets go of r's key in the background.
	abandon(r *run)
}

func (j *job) fleet() fleet {
	if j.sharing == alone {
		return solo{}
	}
	return j.engine.fleet
}

// solo is the fleet without Lease: each process loads for itself, and promises the others nothing.
type solo struct{}

func (solo) taken(*store.Read) bool           { return false }
func (solo) defers(*run) bool                 { return false }
func (solo) claimSparesRead(*run) bool        { return false }
func (solo) poll(int) time.Duration           { return 0 }
func (solo) verify(*run, *store.Read) verdict { return stands }
func (solo) abandon(*run)                     {}

func (solo) claim(j *job, runs []*run) (mine, theirs []*run) {
	j.readVersions(runs)
	return runs, nil
}

func (solo) write(j *job, _ []*run, changes []store.Change) {
	if len(changes) > 0 {
		j.engine.Store.Write(j.values, changes, j.writeBackOp())
	}
}

// leased is the fleet with Lease.
type leased struct{ *lease.Keeper }

func (l leased) taken(read *store.Read) bool  { return l.Taken(read) }
func (l leased) poll(polls int) time.Duration { return l.Poll(polls) }
func (leased) abandon(r *run)                 { r.claim.Abandon() }

func (l leased) defers(r *run) bool {
	if r.claim == nil {
		r.claim = &lease.Claim{Key: r.key}
	}
	r.claim.Read = r.read
	switch j := r.job; {
	case j.sharing == shadow:
		r.claim.Impatient = true
	case j.forBatch.Load(): // The other process may be waiting for a key that our batch has claimed.
		first := j.outermost() // All the loads that it leads to share one such wait.
		if l.Taken(&r.read) && j.asked.Add(j.share(10)).Left() == 0 {
			first.impatient.Store(true)
		}
		r.claim.Impatient = first.impatient.Load()
	case l.TakenForLong(&r.read), r.need == renew: // A refresh there may be waiting for the one that waits for r.
		r.claim.Impatient = j.asked.Add(j.share(3)).Left() == 0
	}
	return l.Waits(r.claim)
}

func (leased) claimSparesRead(r *run) bool {
	j := r.job
	foundNothing := r.read.Entry == nil && r.read.Err == nil
	// Other jobs may go on without a claim, and a batch would be split by the claims that it lost.
	willClaim := j.sharing == shared && j.One != nil && len(j.Tags) == 0
	return foundNothing && willClaim && !r.claim.Lost()
}

func (l leased) claim(j *job, runs []*run) (mine, theirs []*run) {
	mine = slices.DeleteFunc(slices.Clone(runs), func(r *run) bool { return r.defers })
	j.readVersions(mine)
	var due []*run
	for _, r := range mine {
		if j.tagErr != nil || r.need == nothing {
			r.claim.Standing = lease.Unordered // Nothing will be stored, so nobody should wait for it.
		} else {
			due = append(due, r)
		}
	}
	terms := &lease.Terms{Keys: len(due), Tags: j.versions, Expire: j.Expire, NoStore: j.NoStore, Op: j.briefOp()}
	j.inParts(due, func(j *job, part []*run) { l.Acquire(j.values, claimsOf(part), terms) })
	for _, r := range runs {
		switch {
		case r.claim.Standing != lease.Waiting:
		case j.sharing == shadow:
			r.claim.Standing = lease.Unordered
		default:
			theirs = append(theirs, r)
		}
	}
	return slices.DeleteFunc(mine, func(r *run) bool { return r.claim.Standing == lease.Waiting }), theirs
}

func (leased) verify(r *run, read *store.Read) verdict {
	switch e := read.Stored(); {
	case r.claim.Standing == lease.Unordered || read.Unreachable():
		return unknown
	case e.Token() != r.claim.Token:
		return obsolete
	case e.Claim.Marked:
		return marked
	}
	return stands
}

func (l leased) write(j *job, runs []*run, changes []store.Change) {
	claims := claimsOf(runs)
	l.Store(j.values, claims[:len(changes)], changes, j.writeBackOp())
	l.Release(j.values, claims, j.writeBackOp())
}

func claimsOf(runs []*run) []*lease.Claim {
	claims := make([]*lease.Claim, len(runs))
	for i, r := range runs {
		claims[i] = r.claim
	}
	return claims
}
