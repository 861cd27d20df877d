package store

import (
	"context"
	"errors"
	"reflect"
	"strings"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/live"
)

// Memory keeps entries as they are, in a table of its own or in one that caches share.
type Memory struct {
	table *live.Table

	// If the table is shared, these tell its own keys and entries from the others.
	prefix  string
	version string
	pointer reflect.Type // of its values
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
func NewMemory(name string, bounds live.Options) *Memory {
	bounds.Prefix = name + ":"
	return &Memory{table: live.New(bounds)}
}

// NewSharedMemory returns a store in table, for values of a type.
func NewSharedMemory(name, version string, values reflect.Type, table *live.Table) *Memory {
	return &Memory{table: table, prefix: name + ":", version: version, pointer: reflect.PointerTo(values)}
}

// Peek implements Entries.
func (s *Memory) Peek(key string, _ []string) (*Entry, clock.Time, Origin) {
	if s.prefix == "" {
		e, _ := s.table.Get(key).(*Entry)
		return e, clock.Now(), FromBackend
	}
	item, _ := s.table.GetJoined(s.prefix, key).(live.Item)
	item, version := unversioned(item)
	e, ours := item.(*Entry)
	if ours && e.Kind == HasValue {
		ours = reflect.TypeOf(e.Value) == s.pointer
	}
	if item != nil && (!ours || version != s.version) {
		e = NewPlaceholder(Extras{stored: item})
	}
	return e, clock.Now(), FromBackend
}

// Get implements Entries.
func (s *Memory) Get(_ context.Context, key journal.Watch, _ Op) Read {
	e, now, _ := s.Peek(key.Name(), nil)
	return Read{Entry: e, At: now}
}

// GetMany implements Entries.
func (s *Memory) GetMany(ctx context.Context, keys []journal.Watch, op Op) []Read {
	reads := make([]Read, len(keys))
	for i, key := range keys {
		reads[i] = s.Get(ctx, key, op)
	}
	return reads
}

// GetWith is GetMany. In memory there is no trip to share.
func (s *Memory) GetWith(ctx context.Context, keys []journal.Watch, _ []string, op Op) ([]Read, []backend.Result) {
	return s.GetMany(ctx, keys, op), nil
}

// Write implements Entries.
func (s *Memory) Write(_ context.Context, changes []Change, _ Op) {
	for i := range changes {
		if c := &changes[i]; c.Mode == MarkStale {
			c.Err = s.markStale(c.Key)
		} else {
			c.Err = s.write(c)
		}
	}
}

func (s *Memory) markStale(key journal.Watch) error {
	for {
		old, now, _ := s.Peek(key.Name(), nil)
		if old == nil {
			return nil
		}
		claim := old.Claim
		claim.Marked = claim.Token != ""
		c := Change{Key: key, Mode: Swap, Over: old, Entry: old.WithClaim(claim, old.Tags)}
		if c.Entry != nil {
			c.Entry.FreshUntil = min(c.Entry.FreshUntil, now)
		}
		if err := s.write(&c); !errors.Is(err, ErrConflict) {
			return err
		}
	}
}

// Put stores e under key, which it may keep.
func (s *Memory) Put(key string, e *Entry) (err error) {
	defer fault.Recover(&err) // The backend's Size function is the user's.
	return s.table.Set(s.prefix+key, s.itemOf(e))
}

func (s *Memory) itemOf(e *Entry) live.Item {
	if e != nil && s.version != "" {
		return &versioned{e.item(), s.version}
	}
	return e.item()
}

func (s *Memory) write(c *Change) (err error) {
	if c.Mode == Put {
		return s.Put(c.Key.Name(), c.Entry)
	}
	defer fault.Recover(&err)
	key, item := s.prefix+c.Key.Name(), s.itemOf(c.Entry)
	over := c.Over.item()
	swapped, err := s.table.Swap(key, func(current live.Item) bool {
		current, _ = unversioned(current)
		return current == over
	}, item)
	if err == nil && !swapped {
		return ErrConflict
	}
	return err
}

// Clear implements Entries.
func (s *Memory) Clear(context.Context, Op) error {
	s.table.DeleteFunc(func(key string, _ live.Item) bool { return strings.HasPrefix(key, s.prefix) })
	return nil
}

// Close drops the entries of a store with a table of its own.
func (s *Memory) Close() { s.table.Close() }
