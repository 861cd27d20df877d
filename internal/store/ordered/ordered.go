// Package ordered keeps a store in step with the journal. Every write is entered there and waits for its
// key's turn, and every read is corrected by the writes that have yet to land.
package ordered

import (
	"context"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/event"
	"github.com/cached/cached/internal/guard"
	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/store"
)

// Config is what a Store is made of.
type Config struct {
	Journal *journal.Journal
	Events  *event.Recorder
	// Guard is that of the servers, or nil if the store is in this process. No write there waits or fails.
	Guard             *guard.Guard
	Prefix, TagPrefix string // of keys and tags on a server
}

// Store is another store, in step with the journal.
type Store struct {
	store.Store
	Config
	repeats repeats
}

// New returns s in step with the journal. Call Start before it is used.
func New(s store.Store, config Config) *Store { return &Store{Store: s, Config: config} }

// Get implements store.Entries.
func (s *Store) Get(ctx context.Context, key journal.Watch, op store.Op) store.Read {
	r := s.Store.Get(ctx, key, op)
	s.correct(key, &r, op)
	return r
}

// GetMany implements store.Entries.
func (s *Store) GetMany(ctx context.Context, keys []journal.Watch, op store.Op) []store.Read {
	reads := s.Store.GetMany(ctx, keys, op)
	for i := range reads {
		s.correct(keys[i], &reads[i], op)
	}
	return reads
}

// correct makes r what it would be if every failed write had landed, and none had landed late.
func (s *Store) correct(key journal.Watch, r *store.Read, op store.Op) {
	if r.Entry == nil {
		return
	}
	s.catchLate(key, r.Identity)
	if s.Journal.Settled(key.Moment) {
		return
	}
	switch key.Pending(r.Entry.TagNames(), op.Tags) {
	case journal.Removed:
		r.Entry = r.Entry.Hidden(r.Entry.Claim)
		r.Entry.Written = clock.LongAgo // Whenever that was, it is older than what this process has.
	case journal.Marked:
		r.Entry = r.Entry.StaleAt(r.At)
	default:
	}
}

// Inspect implements store.Entries.
func (s *Store) Inspect(ctx context.Context, key journal.Watch, op store.Op) (store.Report, error) {
	r, err := s.Store.Inspect(ctx, key, op)
	names := make([]string, len(r.Tags))
	for i, tag := range r.Tags {
		names[i] = tag.Name
	}
	switch key.Pending(names) {
	case journal.Removed:
		r.Obstacle = store.Removing
	case journal.Marked:
		r.FreshUntil = min(r.FreshUntil, clock.Now())
	default:
	}
	return r, err
}

// Clear implements store.Entries.
func (s *Store) Clear(ctx context.Context, op store.Op) error {
	return s.Journal.Clear(ctx, func() error { return s.Store.Clear(ctx, op) })
}
