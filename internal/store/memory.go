package store

import (
	"context"
	"errors"
	"strings"
	"unique"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/live"
)

// Memory keeps entries as they are, in a table of its own or in one that caches share.
type Memory[V any] struct {
	own    *live.Table[string, *Entry[V]]
	shared *live.Shared
	space  unique.Handle[string]
}

// NewMemory returns a store with a table of its own. Its typed entries under
// plain keys make a hit quicker than in a shared one.
func NewMemory[V any](name string, bounds live.Options) *Memory[V] {
	return &Memory[V]{own: live.New[string, *Entry[V]](bounds, func(key string) string { return name + ":" + key })}
}

// NewSharedMemory returns a store in table.
func NewSharedMemory[V any](name string, table *live.Shared) *Memory[V] {
	return &Memory[V]{shared: table, space: unique.Make(name + ":")}
}

// Peek implements Entries.
func (s *Memory[V]) Peek(key string, _ []string) (*Entry[V], clock.Time, Origin) {
	if s.own != nil {
		return s.own.Get(key), clock.Now(), FromBackend
	}
	item := s.shared.Get(live.Key{Space: s.space, Name: key})
	e, ours := item.(*Entry[V])
	if item != nil && !ours {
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
func (s *Memory[V]) Write(_ context.Context, changes []Change[V], _ Op) {
	for i := range changes {
		switch c := &changes[i]; c.Mode {
		case Local:
			c.Err = ErrLocal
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
	var swapped bool
	if s.own != nil {
		swapped, err = s.own.Swap(c.Key, func(current *Entry[V]) bool { return c.Mode == Put || current.item() == c.Over.item() }, c.Entry)
	} else {
		key := live.Key{Space: s.space, Name: c.Key}
		swapped, err = s.shared.Swap(key, func(current live.Item) bool { return c.Mode == Put || current == c.Over.item() }, c.Entry.item())
	}
	if err == nil && !swapped {
		return ErrConflict
	}
	return err
}

// Clear implements Entries.
func (s *Memory[V]) Clear(context.Context, Op) error {
	if s.own != nil {
		s.own.DeleteFunc(func(string, *Entry[V]) bool { return true })
	} else {
		s.shared.DeleteFunc(func(key live.Key, _ live.Item) bool { return strings.HasPrefix(key.Space.Value(), s.space.Value()) })
	}
	return nil
}

// Close drops the entries of a store with a table of its own.
func (s *Memory[V]) Close() { s.own.Close() }
