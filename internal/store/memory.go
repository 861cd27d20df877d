package store

import (
	"context"
	"errors"
	"strings"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/live"
)

// Memory keeps entries as they are, in a table of its own or in one that caches share.
type Memory[V any] struct {
	table  *live.Table
	prefix string // of its keys, if the table is shared

	version string // of its entries, if the table is shared
}

// versioned is the item of an entry whose cache has a Version.
type versioned struct {
	live.Item
	version string
}

func unversioned(item live.Item) (_ live.Item, version string) {
	if v, ok := item.(*versioned); ok {
		return v.Item, v.version
	}
	return item, ""
}

// NewMemory returns a store with a table of its own. Its plain keys
// make a hit quicker than in a shared one.
func NewMemory[V any](name string, bounds live.Options) *Memory[V] {
	bounds.Prefix = name + ":"
	return &Memory[V]{table: live.New(bounds)}
}

// NewSharedMemory returns a store in table.
func NewSharedMemory[V any](name, version string, table *live.Table) *Memory[V] {
	return &Memory[V]{table: table, prefix: name + ":", version: version}
}

// Peek implements Entries.
func (s *Memory[V]) Peek(key string, _ []string) (*Entry[V], clock.Time, Origin) {
	if s.prefix == "" {
		e, _ := s.table.Get(key).(*Entry[V])
		return e, clock.Now(), FromBackend
	}
	item, _ := s.table.GetJoined(s.prefix, key).(live.Item)
	item, version := unversioned(item)
	e, ours := item.(*Entry[V])
	if item != nil && (!ours || version != s.version) {
		e = NewPlaceholder[V](Extras{stored: item})
	}
	return e, clock.Now(), FromBackend
}

// Get implements Entries.
func (s *Memory[V]) Get(_ context.Context, key string, _ Op) Read[V] {
	e, now, _ := s.Peek(key, nil)
	return Read[V]{Entry: e, At: now}
}

// GetMany implements Entries.
func (s *Memory[V]) GetMany(ctx context.Context, keys []string, op Op) []Read[V] {
	reads := make([]Read[V], len(keys))
	for i, key := range keys {
		reads[i] = s.Get(ctx, key, op)
	}
	return reads
}

// GetWith is GetMany. In memory there is no trip to share.
func (s *Memory[V]) GetWith(ctx context.Context, keys []string, _ string, _ []string, op Op) ([]Read[V], []backend.Result) {
	return s.GetMany(ctx, keys, op), nil
}

// Write implements Entries.
func (s *Memory[V]) Write(_ context.Context, changes []Change[V], op Op) {
	for i := range changes {
		switch c := &changes[i]; c.Mode {
		case Local:
			if c.Err = ErrLocal; op.Insist {
				s.table.Delete(s.prefix + c.Key) // Nothing repeats a failed write here, and the older value must go.
			}
		case MarkStale:
			c.Err = s.markStale(c.Key)
		default:
			c.Err = s.write(c)
		}
	}
}

func (s *Memory[V]) markStale(key string) error {
	for {
		old, now, _ := s.Peek(key, nil)
		c := Change[V]{Key: key, Mode: Swap, Over: old, Entry: old.WithClaim(Claim{}, nil)}
		if c.Entry != nil {
			c.Entry.FreshUntil = min(old.FreshUntil, now)
		}
		if err := s.write(&c); !errors.Is(err, ErrConflict) {
			return err
		}
	}
}

func (s *Memory[V]) write(c *Change[V]) (err error) {
	defer fault.Recover(&err) // The backend's Size function is the user's.
	item := c.Entry.item()
	if item != nil && s.version != "" {
		item = &versioned{item, s.version}
	}
	return put(s.table, s.prefix+c.Key, c.Mode, c.Over.item(), item)
}

func put(table *live.Table, key string, mode Mode, over, item live.Item) error {
	if mode == Put {
		return table.Set(key, item)
	}
	swapped, err := table.Swap(key, func(current live.Item) bool {
		current, _ = unversioned(current)
		return current == over
	}, item)
	if err == nil && !swapped {
		return ErrConflict
	}
	return err
}

// Clear implements Entries.
func (s *Memory[V]) Clear(context.Context, Op) error {
	s.table.DeleteFunc(func(key string, _ live.Item) bool { return strings.HasPrefix(key, s.prefix) })
	return nil
}

// Close drops the entries of a store with a table of its own.
func (s *Memory[V]) Close() { s.table.Close() }
