package lease

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/event"
	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/store"
	"github.com/cached/cached/internal/token"
)

// maxUpkeep bounds the renewals and releases on the wire, so that a large batch leaves room for other work.
const maxUpkeep = 256

var errLapsed = errors.New("the claim lapsed before the result was stored: raise Lease")

// Keeper makes the leases of one cache in this process.
type Keeper[V any] struct {
	store        store.Store[V]
	events       *event.Recorder
	length       time.Duration
	staleIfError time.Duration
	id           string // starts each of its tokens, so that it never waits for itself
	upkeep       chan struct{}
	closing      atomic.Bool

	mu     sync.Mutex
	leases map[string]*lease[V] // by token, until they end
	none   chan struct{}        // for Close: closed when the last one ends
}

// NewKeeper returns a keeper of leases of a length, on the entries of s.
func NewKeeper[V any](s store.Store[V], length, staleIfError time.Duration, events *event.Recorder) *Keeper[V] {
	return &Keeper[V]{
		store: s, events: events, length: length, staleIfError: staleIfError,
		id: token.New(12), upkeep: make(chan struct{}, maxUpkeep), leases: map[string]*lease[V]{},
	}
}

// Acquire sets the standing of each claim, in one write.
func (k *Keeper[V]) Acquire(ctx context.Context, claims []*Claim[V], terms *Terms) {
	var changes []store.Change[V]
	claims = slices.DeleteFunc(slices.Clone(claims), func(c *Claim[V]) bool { return k.settleWithoutSwap(c, terms) })
	for _, c := range claims {
		c.lease = k.open(c.Key, terms)
		next := c.Read.Entry.WithClaim(c.lease.claim(), terms.Tags)
		if next.Kind == store.HasValue && next.ExpiresAt == clock.Never {
			// Node's entries name no expiry, and rewriting one would otherwise make it last for ever.
			next.ExpiresAt = clock.Now().Deadline(terms.Expire)
			next.KeepUntil = next.ExpiresAt.Add(k.staleIfError)
		}
		changes = append(changes, store.Change[V]{Key: c.Key, Entry: next, Mode: store.SwapClaim, Over: c.Read.Entry})
	}
	start := k.events.Start()
	k.store.Write(ctx, changes, terms.Op)
	for i, c := range claims {
		if change := &changes[i]; store.Refused(change.Err) && !terms.NoStore { // The old value leaves no room for a claim.
			change.Entry = store.NewPlaceholder[V](store.Extras{Claim: change.Entry.Claim, Tags: terms.Tags})
			k.store.Write(ctx, changes[i:i+1], terms.Op)
		}
		k.settle(ctx, c, changes[i], start)
	}
}

// settleWithoutSwap reports whether c's read alone decides its standing.
func (k *Keeper[V]) settleWithoutSwap(c *Claim[V], terms *Terms) bool {
	token := c.Read.Entry.Token()
	k.mu.Lock()
	own := k.leases[token]
	k.mu.Unlock()
	switch {
	case c.Read.Unreachable():
		c.Standing = Unordered
	case own != nil && own.share(c.Read.Entry):
		c.Standing, c.Token, c.lease = Holding, token, own
	case k.Taken(c.Read), token != "" && terms.NoStore:
		c.Standing, c.Token = Watching, token
	case c.losses >= patience:
		c.Standing = Unordered
		k.events.WarnKey("claims keep losing to an entry that reads do not show, as with a lagging replica: loading without one", c.Key)
	default:
		return false
	}
	return true
}

// settle sets c's standing from the outcome of its swap.
func (k *Keeper[V]) settle(ctx context.Context, c *Claim[V], swap store.Change[V], start clock.Time) {
	l := c.lease
	switch {
	case swap.Err == nil:
		if c.Standing, c.Token = Holding, l.token; l.terms.NoStore {
			c.Standing = Watching
		}
		l.saw(swap.Entry)
		l.schedule()
		return
	case errors.Is(swap.Err, store.ErrConflict):
		c.losses++
		l.saw(nil)
	default:
		c.Standing = Unordered
		k.events.Swallowed(ctx, "claim", c.Key, start, swap.Err)
		if errors.Is(swap.Err, fault.ErrUnavailable) || errors.Is(swap.Err, errors.ErrUnsupported) {
			swap.Entry = nil // Any other swap that failed may still have landed, and must be released.
		}
		l.saw(swap.Entry)
	}
	c.Abandon()
}

// Store makes each change by a swap under the claim beside it, which fails with store.ErrConflict
// if another write has removed the claim. A change whose claim is not Holding is made Local.
func (k *Keeper[V]) Store(ctx context.Context, claims []*Claim[V], changes []store.Change[V], op store.Op) {
	var local []store.Change[V]
	leases, lapsed := make([]*lease[V], len(claims)), make([]bool, len(claims))
	for i, c := range claims {
		if c.Standing != Holding || changes[i].Mode == store.Local {
			changes[i].Mode = store.Local
			local = append(local, changes[i])
			continue
		}
		e := c.lease.lastSeen()
		leases[i], changes[i].Mode, lapsed[i] = c.lease, store.Swap, e != nil && !e.Claimed(clock.Now())
	}
	k.store.Write(ctx, local, op)
	k.swap(ctx, leases, changes, op, func(i int, _ *store.Entry[V]) *store.Entry[V] { return changes[i].Entry })
	for i, c := range claims {
		switch err := changes[i].Err; {
		case changes[i].Mode == store.Local:
			changes[i].Err = store.ErrLocal
		case lapsed[i] && errors.Is(err, store.ErrConflict):
			changes[i].Err = errLapsed
		case errors.Is(err, fault.ErrTimeout):
			c.Abandon() // No caller waits for that server twice.
		}
	}
}

// Release gives up the leases of claims, and waits for one try at that.
func (k *Keeper[V]) Release(ctx context.Context, claims []*Claim[V], op store.Op) {
	var (
		leases  []*lease[V]
		changes []store.Change[V]
	)
	for _, c := range claims {
		if l := c.leave(); l != nil {
			leases, changes = append(leases, l), append(changes, store.Change[V]{Key: l.key, Mode: store.SwapClaim})
		}
	}
	k.swap(ctx, leases, changes, op, func(_ int, e *store.Entry[V]) *store.Entry[V] { return e.WithClaim(store.Claim{}, nil) })
	for _, l := range leases {
		l.schedule()
	}
}

// swap replaces each lease's entry with the next one, unless its claim has been
// removed. It never falls back to a plain write, which could undo another's Set.
func (k *Keeper[V]) swap(ctx context.Context, leases []*lease[V], changes []store.Change[V], op store.Op, next func(i int, e *store.Entry[V]) *store.Entry[V]) {
	for i := range changes {
		changes[i].Err = store.ErrConflict
	}
	for range store.MaxSwaps {
		var (
			tries []store.Change[V]
			at    []int
		)
		for i, l := range leases {
			if e := l.lastSeen(); e != nil && errors.Is(changes[i].Err, store.ErrConflict) {
				tries, at = append(tries, store.Change[V]{Key: l.key, Entry: next(i, e), Mode: changes[i].Mode, Over: e}), append(at, i)
			}
		}
		if len(tries) == 0 {
			return
		}
		store.Replace(ctx, k.store, tries, op)
		var lost []string
		conflicts := at[:0]
		for n, try := range tries {
			switch i := at[n]; {
			case errors.Is(try.Err, store.ErrConflict):
				lost, conflicts = append(lost, try.Key), append(conflicts, i)
			case try.Err == nil:
				leases[i].saw(try.Entry)
				fallthrough
			default:
				changes[i].Err = try.Err
			}
		}
		if len(lost) == 0 {
			return
		}
		// The entry is not as last seen, but a renewal may be all that happened.
		for n, r := range k.store.GetMany(ctx, lost, store.Op{Timeout: op.Timeout, Direct: true}) {
			if r.Unreachable() {
				changes[conflicts[n]].Err = r.Err
			} else {
				leases[conflicts[n]].saw(r.Entry)
			}
		}
	}
}

func (k *Keeper[V]) open(key string, terms *Terms) *lease[V] {
	l := &lease[V]{keeper: k, key: key, token: k.id + token.New(14), terms: terms, holders: 1}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.leases[l.token] = l
	return l
}

func (k *Keeper[V]) forget(l *lease[V]) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if delete(k.leases, l.token); len(k.leases) == 0 && k.none != nil {
		close(k.none)
		k.none = nil
	}
}

// Close waits up to grace for the leases to be released, and lets the rest lapse.
func (k *Keeper[V]) Close(grace time.Duration) {
	k.closing.Store(true)
	none := make(chan struct{})
	k.mu.Lock()
	left := slices.Collect(maps.Values(k.leases))
	k.none = none
	k.mu.Unlock()
	if len(left) == 0 {
		return
	}
	select {
	case <-none:
	case <-time.After(grace):
		for _, l := range left {
			l.saw(nil)
		}
	}
}
