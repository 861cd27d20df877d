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
	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/store"
	"github.com/cached/cached/internal/token"
	"github.com/cached/cached/internal/wire"
)

// maxUpkeep bounds the renewals and releases on the wire, so that a large batch leaves room for other work.
const maxUpkeep = 256

// Keeper makes the leases of one cache in this process.
type Keeper struct {
	store   store.Store
	journal *journal.Journal
	events  *event.Recorder
	length  time.Duration
	perKey  time.Duration // what a batch adds to its claims' length
	id      string        // starts each of its tokens, so that it never waits for itself
	upkeep  chan struct{}
	closing atomic.Bool

	mu     sync.Mutex
	leases map[string]*lease // by token, until they end
	none   chan struct{}     // for Close: closed when the last one ends
}

// NewKeeper returns a keeper of leases on the entries of s. pipelines says whether many swaps share a trip.
func NewKeeper(
	s store.Store, j *journal.Journal, length time.Duration, pipelines bool, events *event.Recorder,
) *Keeper {
	perKey := time.Millisecond
	if pipelines {
		perKey /= 5
	}
	return &Keeper{
		store: s, events: events, length: length, perKey: perKey, journal: j,
		id: token.New(10), upkeep: make(chan struct{}, maxUpkeep), leases: map[string]*lease{},
	}
}

// Acquire sets the standing of each claim, in one write.
func (k *Keeper) Acquire(ctx context.Context, claims []*Claim, terms *Terms) {
	var changes []store.Change
	claims = slices.DeleteFunc(slices.Clone(claims), func(c *Claim) bool { return k.settleWithoutSwap(c, terms) })
	for _, c := range claims {
		c.lease = k.open(c.Key.Name(), terms)
		next := c.Read.Stored().WithClaim(c.lease.claim(), terms.Tags)
		if next.Kind == store.HasValue && next.ExpiresAt == clock.Never && next.Written == clock.LongAgo {
			// Node's entries name no expiry, and rewriting one would otherwise make it last for ever.
			next.ExpiresAt = clock.Now().Deadline(terms.Expire)
		}
		changes = append(changes, store.Change{Key: c.Key, Entry: next, Mode: store.SwapClaim, Over: c.Read.Stored()})
	}
	start := k.events.Start()
	k.store.Write(ctx, changes, terms.Op)
	for i, c := range claims {
		change := &changes[i]
		if store.Refused(change.Err) && !terms.NoStore { // The old value leaves no room for a claim.
			change.Entry = store.NewPlaceholder(store.Extras{Claim: change.Entry.Claim, Tags: terms.Tags})
			change.Err = nil
			k.store.Write(ctx, changes[i:i+1], terms.Op)
		}
		k.settle(ctx, c, changes[i], start)
	}
}

// settleWithoutSwap reports whether c's read alone decides its standing.
func (k *Keeper) settleWithoutSwap(c *Claim, terms *Terms) bool {
	token := c.Read.Stored().Token()
	k.mu.Lock()
	own := k.leases[token]
	k.mu.Unlock()
	switch {
	case c.Read.Unreachable():
		c.Standing = Unordered
	case own != nil && own.share(c.Read.Stored()):
		c.Standing, c.Token = Holding, token
		c.lease = own
	case k.Taken(&c.Read), token != "" && terms.NoStore:
		c.Standing, c.Token = Watching, token
	case c.losses >= maxTries:
		c.Standing = Unordered
		const warning = "claims keep losing to an entry that reads do not show, as with a lagging replica: " +
			"loading without one"
		k.events.WarnKey(warning, c.Key.Name())
	default:
		return false
	}
	return true
}

// settle sets c's standing from the outcome of its swap.
func (k *Keeper) settle(ctx context.Context, c *Claim, swap store.Change, start clock.Time) {
	l := c.lease
	switch {
	case swap.Err == nil:
		c.Standing, c.Token = Holding, l.token
		if l.terms.NoStore {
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
		k.events.Swallowed(ctx, "claim", c.Key.Name(), start, swap.Err)
		if errors.Is(swap.Err, fault.ErrUnavailable) || errors.Is(swap.Err, errors.ErrUnsupported) {
			swap.Entry = nil // Any other swap that failed may still have landed, and must be released.
		}
		l.saw(swap.Entry)
		l.schedule() // Another load may have read the claim, and hold the lease too.
	}
	c.Abandon()
}

func (k *Keeper) open(key string, terms *Terms) *lease {
	l := &lease{keeper: k, key: key, token: k.id + token.New(11) + wire.Markable, terms: terms, holders: 1}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.leases[l.token] = l
	return l
}

func (k *Keeper) forget(l *lease) {
	k.mu.Lock()
	defer k.mu.Unlock()
	delete(k.leases, l.token)
	if len(k.leases) == 0 && k.none != nil {
		close(k.none)
		k.none = nil
	}
}

// Close waits up to grace for the leases to be released, and lets the rest lapse.
func (k *Keeper) Close(grace time.Duration) {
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
