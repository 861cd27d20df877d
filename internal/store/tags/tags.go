// Package tags makes a miss of every entry that one of its tags has invalidated.
//
// Each tag has a record, which holds its version. An entry copies the versions
// before its value is made, and is good while they stand. Versions are random,
// so a record that is lost and made again matches no older entry.
package tags

import (
	"context"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/store"
)

// Store checks the entries of another store against their tags' records.
type Store[V any] struct {
	store.Entries[V]
	*Book
}

// New returns entries with the tags of book.
func New[V any](entries store.Entries[V], book *Book) *Store[V] { return &Store[V]{entries, book} }

// Peek implements store.Entries.
func (s *Store[V]) Peek(key string, tags []string) (*store.Entry[V], clock.Time, store.Origin) {
	e, now, from := s.Entries.Peek(key, tags)
	if e != nil && len(e.Tags) > 0 {
		records := records{Book: s.Book}
		if holds, _ := records.hold(e.Tags); !holds {
			return nil, now, from
		}
	}
	return e, now, from
}

// Get implements store.Entries.
func (s *Store[V]) Get(ctx context.Context, key string, op store.Op) store.Read[V] {
	reads := [1]store.Read[V]{s.Entries.Get(ctx, key, op)}
	s.check(ctx, reads[:], op)
	return reads[0]
}

// GetMany implements store.Entries.
func (s *Store[V]) GetMany(ctx context.Context, keys []string, op store.Op) []store.Read[V] {
	reads := s.Entries.GetMany(ctx, keys, op)
	s.check(ctx, reads, op)
	return reads
}

// Verify implements store.Store.
func (s *Store[V]) Verify(ctx context.Context, entries []*store.Entry[V], op store.Op) []store.Read[V] {
	reads := store.Reads(entries)
	s.check(ctx, reads, op)
	return reads
}

// check makes a miss of each entry whose tags have moved on, or cannot be read.
func (s *Store[V]) check(ctx context.Context, reads []store.Read[V], op store.Op) {
	records := records{Book: s.Book}
	for _, r := range reads {
		if r.Entry != nil {
			for _, tag := range r.Entry.Tags {
				records.want(tag.Name)
			}
		}
	}
	fetched := records.fetch(ctx, op)
	for i, r := range reads {
		if r.Entry == nil || len(r.Entry.Tags) == 0 {
			continue
		}
		switch holds, err := records.hold(r.Entry.Tags); {
		case err != nil:
			reads[i] = store.Read[V]{Err: err}
		case !holds:
			reads[i].Entry = r.Entry.Hidden(store.Claim{})
		case fetched:
			reads[i].At = clock.Now()
		}
	}
}

// Clear removes the records too.
func (s *Store[V]) Clear(ctx context.Context, op store.Op) error {
	if err := s.Entries.Clear(ctx, op); err != nil {
		return err
	}
	return s.guard.DeletePrefix(ctx, s.prefix, op.Timeout)
}
