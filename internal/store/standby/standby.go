// Package standby keeps results in this process while their server is down.
package standby

import (
	"context"
	"hash/maphash"
	"slices"
	"sync"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/live"
	"github.com/cached/cached/internal/store"
	"github.com/cached/cached/internal/wire"
)

// Store keeps the entries that another store fails to write during an outage,
// and serves them when that store cannot be read.
type Store[V any] struct {
	store.Store[V]
	table  *live.Table
	life   time.Duration
	outage func() (recoveries uint64, down bool)

	mu      sync.Mutex
	now     uint64 // orders the writes below
	cleared write
	// Names share slots, so a write may drop another name's entry too, but never spares its own.
	keys, invalidated, marked [4096]write
}

// write is when something was last written. Either of its two orders can show that an entry is older.
type write struct {
	at    clock.Time
	order uint64
}

type kept[V any] struct {
	*store.Entry[V]
	until      clock.Time
	recoveries uint64
	order      uint64 // of the start of its write
}

func (k *kept[V]) Deadline() clock.Time { return k.until }

func (k *kept[V]) precedes(w write) bool { return w.order != 0 && (k.order < w.order || k.Made < w.at) }

// standsInFor reports whether the outage still keeps k from its server. It may be that of one of
// its tags: the key's own server then answers, but can be given no entry.
func (k *kept[V]) standsInFor(r store.Read[V]) bool {
	return r.Unreachable() || (r.State() == store.Missing && slices.ContainsFunc(k.Tags, func(tag wire.Tag) bool { return tag.Version == "" }))
}

var seed = maphash.MakeSeed()

func slot(writes *[4096]write, name string) *write {
	return &writes[maphash.String(seed, name)%uint64(len(writes))]
}

// New returns s with room for size entries, each kept for life at most. outage is guard.Outage.
func New[V any](s store.Store[V], size int, life time.Duration, outage func() (uint64, bool)) *Store[V] {
	table := live.New(live.Options{MaxEntries: size, SweepEvery: max(life, time.Second)})
	return &Store[V]{Store: s, table: table, life: life, outage: outage}
}

// Close drops the entries.
func (s *Store[V]) Close() { s.table.Close() }

// Get implements store.Entries.
func (s *Store[V]) Get(ctx context.Context, key string, op store.Op) store.Read[V] {
	return s.standIn(key, s.Store.Get(ctx, key, op), op)
}

// GetMany implements store.Entries.
func (s *Store[V]) GetMany(ctx context.Context, keys []string, op store.Op) []store.Read[V] {
	reads := s.Store.GetMany(ctx, keys, op)
	for i, r := range reads {
		reads[i] = s.standIn(keys[i], r, op)
	}
	return reads
}

func (s *Store[V]) standIn(key string, r store.Read[V], op store.Op) store.Read[V] {
	k, _ := s.table.Get(key).(*kept[V])
	if k == nil {
		return r
	}
	now := clock.Now()
	if recoveries, _ := s.outage(); !k.standsInFor(r) || recoveries != k.recoveries || now >= k.until {
		_, _ = s.table.Swap(key, func(current live.Item) bool { return current == live.Item(k) }, nil) // A removal cannot fail.
		return r
	}
	s.mu.Lock()
	gone, stale := k.precedes(s.cleared), false
	check := func(tag string) {
		gone, stale = gone || k.precedes(*slot(&s.invalidated, tag)), stale || k.precedes(*slot(&s.marked, tag))
	}
	for _, tag := range k.Tags {
		check(tag.Name)
	}
	for _, tag := range op.Tags {
		check(tag)
	}
	s.mu.Unlock()
	if gone {
		return r
	}
	if r.Entry, r.At, r.From = k.Entry, now, store.FromStandby; stale {
		r.Entry = k.StaleAt(now)
	}
	if r.State() != store.Missing {
		r.Err = nil
	}
	return r
}

// Write implements store.Entries.
func (s *Store[V]) Write(ctx context.Context, changes []store.Change[V], op store.Op) {
	s.mu.Lock()
	order := s.now
	s.mu.Unlock()
	s.Store.Write(ctx, changes, op)
	recoveries, down := s.outage()
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, c := range changes {
		k, _ := s.table.Get(c.Key).(*kept[V])
		last := slot(&s.keys, c.Key)
		switch {
		case c.Mode == store.SwapClaim:
			continue
		case c.Mode == store.MarkStale && k != nil:
			marked := *k
			marked.Entry, k = k.StaleAt(clock.Now()), &marked
		case c.Err == nil || c.Entry == nil || store.Refused(c.Err) || !down:
			k = nil
		default:
			k = &kept[V]{Entry: c.Entry, until: min(clock.Now().Add(s.life), c.Entry.KeepUntil), recoveries: recoveries, order: order}
			if !op.Insist && k.precedes(*last) {
				continue // A write whose context had ended did not wait for this write-back.
			}
		}
		if op.Insist {
			s.noteLocked(last)
		}
		if k == nil {
			s.table.Delete(c.Key)
		} else {
			_ = s.table.Set(c.Key, k) // Only a bound in bytes refuses.
		}
	}
}

// Invalidate implements store.Store.
func (s *Store[V]) Invalidate(ctx context.Context, tags []string, how store.Mode, op store.Op) error {
	writes := &s.invalidated
	if how == store.MarkStale {
		writes = &s.marked
	}
	s.mu.Lock()
	for _, tag := range tags {
		s.noteLocked(slot(writes, tag))
	}
	s.mu.Unlock()
	return s.Store.Invalidate(ctx, tags, how, op)
}

// Clear implements store.Entries.
func (s *Store[V]) Clear(ctx context.Context, op store.Op) error {
	s.mu.Lock()
	s.noteLocked(&s.cleared)
	s.mu.Unlock()
	return s.Store.Clear(ctx, op)
}

func (s *Store[V]) noteLocked(w *write) {
	s.now++
	*w = write{clock.Now(), s.now}
}
