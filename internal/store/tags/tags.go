// Package tags makes a miss of every entry that a tag has invalidated.
//
// Each tag has a record, which holds its version. An entry copies the versions
// before its value is made, and is good while they stand. Versions are random,
// so a record that is lost and made again matches no older entry. A record also
// tells when its tag was last invalidated, for entries that have no copy of it.
package tags

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/store"
	"github.com/cached/cached/internal/wire"
)

// Base is the store under the tags.
type Base interface {
	store.Entries
	// GetWith is GetMany, and in the same trip reads other keys of the backend, if it is not in memory.
	GetWith(ctx context.Context, keys []journal.Watch, others []string, op store.Op) ([]store.Read, []backend.Result)
}

// Store checks the entries of another store against their tags' records.
type Store struct {
	Base
	*Book
}

// New returns base with the tags of book.
func New(base Base, book *Book) *Store { return &Store{base, book} }

// Peek implements store.Entries.
func (s *Store) Peek(key string, tags []string) (*store.Entry, clock.Time, store.Origin) {
	e, now, from := s.Base.Peek(key, tags)
	if e != nil && len(e.Tags)+len(tags) > 0 {
		records := records{Book: s.Book}
		if v, _ := records.judge(e.Tags, tags, e.Made); v != journal.Unchanged {
			return nil, now, from
		}
	}
	return e, now, from
}

// Get implements store.Entries.
func (s *Store) Get(ctx context.Context, key journal.Watch, op store.Op) store.Read {
	if len(op.Tags) > 0 && s.Table == nil {
		return s.GetMany(ctx, []journal.Watch{key}, op)[0]
	}
	reads := [1]store.Read{s.Base.Get(ctx, key, op)}
	s.check(ctx, reads[:], &records{Book: s.Book}, op)
	return reads[0]
}

// GetMany implements store.Entries.
func (s *Store) GetMany(ctx context.Context, keys []journal.Watch, op store.Op) []store.Read {
	if len(keys) == 0 {
		return nil
	}
	records := records{Book: s.Book}
	reads, named := s.GetWith(ctx, keys, s.keys(op.Tags), op)
	for i, result := range named {
		records.learn(op.Tags[i], recordOf(result))
	}
	s.check(ctx, reads, &records, op)
	return reads
}

// Verify implements store.Store.
func (s *Store) Verify(ctx context.Context, e *store.Entry, op store.Op) store.Read {
	reads := []store.Read{{Entry: e, At: clock.Now()}}
	records := records{Book: s.Book}
	for _, name := range op.Tags {
		records.want(name)
	}
	s.check(ctx, reads, &records, op)
	return reads[0]
}

// check makes each read agree with the records. An entry whose records cannot be read is unknown.
func (s *Store) check(ctx context.Context, reads []store.Read, records *records, op store.Op) {
	for _, r := range reads {
		if r.Entry == nil {
			continue
		}
		for _, tag := range r.Entry.Tags {
			records.want(tag.Name)
		}
	}
	fetched := records.fetch(ctx, op)
	for i := range reads {
		r := &reads[i]
		named := op.Tags
		if r.Entry != nil && r.Entry.Kind == store.Placeholder {
			named = nil
		}
		if r.Entry == nil || len(r.Entry.Tags)+len(named) == 0 {
			continue
		}
		if fetched {
			r.At = clock.Now()
		}
		switch v, err := records.judge(r.Entry.Tags, named, r.Entry.Made); {
		case err != nil:
			*r = store.Read{Err: err}
		case v == journal.Marked:
			r.Entry = r.Entry.StaleAt(r.At)
			r.Entry.Seen = records.current(r.Entry.Tags)
		case v == journal.Removed:
			// A claim falls with the entry's own tags, but not with one that only this reader names.
			old := r.Entry
			claim := store.Claim{}
			if own, _ := records.judge(old.Tags, nil, 0); own != journal.Removed {
				claim = old.Claim
			}
			r.Entry = old.Hidden(claim)
			r.Entry.Seen = records.current(old.Tags)
		}
	}
}

// Write extends the records that would expire before their entries, as after a longer Expire from a producer.
func (s *Store) Write(ctx context.Context, changes []store.Change, op store.Op) {
	var (
		short map[string]bool
		last  = clock.LongAgo
	)
	for i := range changes {
		c := &changes[i]
		if c.Entry == nil || len(c.Entry.Tags) == 0 || (c.Mode != store.Put && c.Mode != store.Swap) {
			continue
		}
		wall := clock.ReadWall()
		for _, tag := range c.Entry.Tags {
			until := parseVersion(tag.Version).until
			if until != forever && wall.FromUnixMilli(until) < c.Entry.KeepUntil() {
				if short == nil {
					short = map[string]bool{}
				}
				short[tag.Name] = true
				last = max(last, c.Entry.KeepUntil())
			}
		}
	}
	if short != nil {
		var span time.Duration
		if last != clock.Never {
			span = max(last.Left(), time.Millisecond)
		}
		s.extend(ctx, slices.Collect(maps.Keys(short)), span, op)
	}
	s.Base.Write(ctx, changes, op)
}

// Inspect adds what each tag means for the entry.
func (s *Store) Inspect(ctx context.Context, key journal.Watch, op store.Op) (store.Report, error) {
	r, err := s.Base.Inspect(ctx, key, op)
	if r.Found && r.Kind != store.Placeholder {
		own := make([]wire.Tag, len(r.Tags))
		for i, tag := range r.Tags {
			own[i] = tag.Tag
		}
		store.Lacking(own, op.Tags, func(name string) bool {
			r.Tags = append(r.Tags, store.TagReport{Tag: wire.Tag{Name: name}, Lacking: true})
			return true
		})
	}
	records := records{Book: s.Book}
	for _, tag := range r.Tags {
		records.want(tag.Name)
	}
	records.fetch(ctx, op)
	for i := 0; i < len(r.Tags) && err == nil; i++ {
		var v journal.Change
		tag := &r.Tags[i]
		if tag.Lacking {
			v, err = records.judge(nil, []string{tag.Name}, r.Made)
		} else {
			v, err = records.judge([]wire.Tag{tag.Tag}, nil, r.Made)
		}
		tag.Invalidated = v == journal.Removed
		tag.Marked = v == journal.Marked
		if tag.Invalidated || (tag.Marked && r.Kind != store.HasValue) {
			r.Obstacle = cmp.Or(r.Obstacle, store.Invalidated)
		} else if tag.Marked {
			r.FreshUntil = min(r.FreshUntil, clock.Now())
		}
	}
	return r, err
}

// Clear removes the cache's own records too, but not its group's.
func (s *Store) Clear(ctx context.Context, op store.Op) error {
	if err := s.Base.Clear(ctx, op); err != nil {
		return err
	}
	return s.Guard.DeletePrefix(ctx, s.OwnRecords(), op.Timeout)
}
