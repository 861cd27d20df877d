package local

import (
	"context"
	"slices"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/guard"
	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/store"
	"github.com/cached/cached/internal/wire"
)

// A copy is served in one of two ways, and this file decides both:
// Peek serves it in place of a read, and standIn in place of what a read found.

// Peek implements store.Entries. A copy spares its reader the trip while it is within Near.For,
// its evictions are known to arrive, and no Clear and no write of a tag has outdated it.
func (s *Store) Peek(key string, tags []string) (*store.Entry, clock.Time, store.Origin) {
	if c := s.find(key); c != nil {
		now := clock.Now()
		current := now < c.nearUntil && c.session.trusted(now) && !s.Journal.ClearedSince(c.moment)
		if current && c.wasCheckedFor(tags) && s.tagsStand(c) {
			return &c.Entry, now, store.FromNear
		}
	}
	return nil, 0, store.FromBackend
}

// wasCheckedFor reports whether the records of named were read with c.
func (c *entryCopy) wasCheckedFor(named []string) bool {
	for _, name := range named {
		if _, found := slices.BinarySearch(c.tags, name); !found {
			return false
		}
	}
	return true
}

func (s *Store) tagsStand(c *entryCopy) bool {
	if len(c.tags) == 0 {
		return true
	}
	checked := journal.Moment(c.checked.Load())
	change, upTo := s.Journal.TagsEndedSince(checked, c.tags)
	if change == journal.Unchanged && upTo > checked {
		c.checked.Store(uint64(upTo))
	}
	return change == journal.Unchanged
}

// standIn returns the entry to serve in place of what r found, or nil if the server is to be believed.
// A copy stands in for at most StandbyFor after it was last known to be current.
func (s *Store) standIn(ctx context.Context, key string, c *entryCopy, r *store.Read, op store.Op) *store.Entry {
	until := s.lastCurrent(c).Add(s.StandbyFor)
	if s.StandbyFor == 0 || clock.Now() >= min(until, c.KeepUntil()) || c.outdatedBy(r) {
		return nil
	}
	staleAt := clock.Never
	switch health := s.Guard.Health(s.Names.Entries() + key); {
	case r.Unreachable():
		if !c.stored && health.BackAt > c.at && !health.RestartedSince(c.at) {
			return nil // The server has been back with its data meanwhile, and never had this.
		}
	case !c.stored && (health.Failing || s.tagFailing(c)):
	case s.lostByServer(ctx, key, c, r, &health, op):
		// All its entries are missing at once, so their reloads are spread over the time that they have left.
		left := float64(min(until, c.ExpiresAt)) - float64(health.EmptiedAt)
		staleAt = health.EmptiedAt.Add(time.Duration(left * float64(c.reloadAt)))
	default:
		return nil
	}
	// The wait for a witness may have been long, and the copy may have gone during it.
	switch change := s.tagsSince(c, op.Tags); {
	case change == journal.Removed, s.Journal.ClearedSince(c.moment), s.find(key) != c:
		return nil
	case change == journal.Marked, clock.Now() >= staleAt:
		return c.StaleAt(clock.Now())
	}
	return &c.Entry
}

// lastCurrent returns the last time at which c was known to be current. A near
// copy is known to be for as long as its evictions are known to arrive.
func (s *Store) lastCurrent(c *entryCopy) clock.Time {
	if c.session == nil {
		return c.at
	}
	return max(c.at, min(c.at.Add(s.NearFor), c.session.lastHeard()))
}

// outdatedBy reports whether the server has shown an entry that takes c's place. Only a result that the
// server never got can outlast one, if that is from before the result and is due for a load anyway.
func (c *entryCopy) outdatedBy(r *store.Read) bool {
	switch e := r.Entry; {
	case e == nil, e.Kind == store.Placeholder && e.Written == clock.LongAgo:
		return false
	default:
		return c.stored || r.State() == store.Fresh || e.Written > c.at
	}
}

// tagFailing reports whether the server of one of c's tags keeps it from being stored.
func (s *Store) tagFailing(c *entryCopy) bool {
	return slices.ContainsFunc(c.Tags, func(tag wire.Tag) bool {
		return s.Guard.Health(s.Names.Tags() + tag.Name).Failing
	})
}

// lostByServer reports whether the key has no entry because its server failed and came back empty. It updates health.
func (s *Store) lostByServer(
	ctx context.Context, key string, c *entryCopy, r *store.Read, health *guard.Health, op store.Op,
) bool {
	// A broken subscription may be all that shows of a quick restart.
	unheard := c.stored && !c.session.trusted(clock.Now())
	// A result can go unstored on a sound server too, if its load had no Lease.
	failed := unheard || max(health.FailedAt, health.BackAt) >= c.at
	if !failed || (r.Entry != nil && r.Entry.Written != clock.LongAgo) {
		return false
	}
	if health.EmptiedAt < c.at {
		*health = s.Guard.Examine(ctx, s.Names.Entries()+key, op.Guard())
	}
	return health.RestartedSince(c.at) || (unheard && health.EmptiedAt >= c.at)
}

// tagsSince returns what may have happened to c's tags, and to those that its reader names.
func (s *Store) tagsSince(c *entryCopy, named []string) journal.Change {
	if !c.own && !c.wasCheckedFor(named) {
		return journal.Removed // The value is older than anything that the journal can tell.
	}
	own, _ := s.Journal.TagsEndedSince(journal.Moment(c.checked.Load()), c.tags)
	others, _ := s.Journal.TagsEndedSince(c.moment, named)
	return max(own, others)
}
