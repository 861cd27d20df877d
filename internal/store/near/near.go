// Package near keeps decoded copies of a remote store's entries in this process.
package near

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/event"
	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/guard"
	"github.com/cached/cached/internal/store"
)

// Store serves copies where it can, and evicts them on every write.
type Store[V any] struct {
	store.Store[V]
	ledger *ledger[V]
	life   time.Duration
	link   *link // nil if the backend cannot broadcast
}

// New returns remote with up to size copies, each kept for life at most.
func New[V any](remote store.Store[V], size int, life time.Duration, g *guard.Guard, events *event.Recorder) *Store[V] {
	s := &Store[V]{Store: remote, ledger: newLedger[V](size, life), life: life}
	if g.CanBroadcast() {
		s.link = startLink(s.ledger, g, events)
	}
	return s
}

// Close sends the evictions that are still owed, within grace, and drops the copies.
func (s *Store[V]) Close(grace time.Duration) {
	s.link.close(grace)
	s.ledger.table.Close()
}

// Peek implements store.Entries.
func (s *Store[V]) Peek(key string, tags []string) (*store.Entry[V], clock.Time, store.Origin) {
	if c, ok := s.ledger.table.Get(key).(*entryCopy[V]); ok {
		if now := clock.Now(); s.ledger.vouchesFor(c, tags, now) {
			return &c.Entry, now, store.FromNear
		}
	}
	return nil, 0, store.FromBackend
}

func (s *Store[V]) peek(key string, op store.Op) (r store.Read[V]) {
	if !op.Direct {
		r.Entry, r.At, r.From = s.Peek(key, op.Tags)
	}
	return r
}

// Get implements store.Entries.
func (s *Store[V]) Get(ctx context.Context, key string, op store.Op) store.Read[V] {
	r := s.peek(key, op)
	if r.Entry == nil {
		since := s.ledger.mark()
		r = s.Store.Get(ctx, key, op)
		s.refill(key, r, since, op)
	}
	return r
}

// GetMany implements store.Entries.
func (s *Store[V]) GetMany(ctx context.Context, keys []string, op store.Op) []store.Read[V] {
	reads := make([]store.Read[V], len(keys))
	var (
		far []string
		at  []int
	)
	for i, key := range keys {
		if reads[i] = s.peek(key, op); reads[i].Entry == nil {
			far, at = append(far, key), append(at, i)
		}
	}
	since := s.ledger.mark()
	for n, r := range s.Store.GetMany(ctx, far, op) {
		reads[at[n]] = r
		s.refill(far[n], r, since, op)
	}
	return reads
}

// refill makes the copy of key agree with a read that began at since.
func (s *Store[V]) refill(key string, r store.Read[V], since mark, op store.Op) {
	if c := s.newCopy(r.Entry, since); c != nil {
		for _, name := range op.Tags {
			if !c.has(name) {
				c.checked = append(c.checked, strings.Clone(name))
			}
		}
		s.ledger.fill(strings.Clone(key), c)
	} else if !r.Unreachable() {
		s.ledger.drop(key)
	}
}

// newCopy returns nil for an entry that would not be served.
func (s *Store[V]) newCopy(e *store.Entry[V], since mark) *entryCopy[V] {
	if e.State(since.at) == store.Missing {
		return nil
	}
	return &entryCopy[V]{Entry: e.Copy(), until: min(since.at.Add(s.life), e.ExpiresAt), since: since}
}

// Write implements store.Entries. All its changes go out in one message.
func (s *Store[V]) Write(ctx context.Context, changes []store.Change[V], op store.Op) {
	marks := make([]mark, len(changes))
	for i, c := range changes {
		if changesValue(c.Mode) {
			marks[i] = s.ledger.beginWrite(c.Key)
		}
	}
	s.Store.Write(ctx, changes, op)
	var done, doubtful []string
	for i, c := range changes {
		if !changesValue(c.Mode) {
			continue
		}
		// Tags may have been invalidated since the value was made, which only a read can tell.
		var written *entryCopy[V]
		if c.Err == nil && c.Entry != nil && len(c.Entry.Tags) == 0 {
			written = s.newCopy(c.Entry, marks[i])
		}
		s.ledger.endWrite(c.Key, written)
		if c.Err == nil {
			done = append(done, c.Key)
		} else if mayHaveLanded(c.Err) {
			doubtful = append(doubtful, c.Key)
		}
	}
	s.link.announce(ctx, notice{Keys: done}, op)
	s.link.owe(notice{Keys: doubtful})
}

func changesValue(mode store.Mode) bool { return mode != store.SwapClaim && mode != store.Local }

// Invalidate implements store.Store.
func (s *Store[V]) Invalidate(ctx context.Context, tags []string, how store.Mode, op store.Op) error {
	return s.evictAfter(ctx, notice{Tags: tags}, op, s.Store.Invalidate(ctx, tags, how, op))
}

// Clear implements store.Entries.
func (s *Store[V]) Clear(ctx context.Context, op store.Op) error {
	return s.evictAfter(ctx, notice{All: true}, op, s.Store.Clear(ctx, op))
}

// evictAfter evicts everywhere after a write that ended with err, and returns err.
func (s *Store[V]) evictAfter(ctx context.Context, n notice, op store.Op, err error) error {
	s.ledger.evict(n)
	if err == nil {
		s.link.announce(ctx, n, op)
	} else if mayHaveLanded(err) {
		s.link.owe(n)
	}
	return err
}

func mayHaveLanded(err error) bool {
	return !errors.Is(err, fault.ErrUnavailable) && !errors.Is(err, store.ErrConflict) && !store.Refused(err)
}
