package store

import (
	"context"
	"iter"
	"reflect"
	"slices"
	"strings"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/live"
	"github.com/cached/cached/internal/wire"
)

// Memory keeps entries as they are, in a table of its own or in one that caches share.
type Memory struct {
	table *live.Table

	// If the table is shared, these tell its own keys and entries from the others.
	prefix  string
	version string
	pointer reflect.Type // of its values
}

// variant is one cache's entry in a shared table.
type variant struct {
	*Entry
	version string
	pointer reflect.Type
}

// variants is the item of a key in a shared table. As on a server, a load replaces only its cache's own.
type variants struct{ list []variant }

// Deadline implements live.Item.
func (v *variants) Deadline() clock.Time {
	deadline := clock.LongAgo
	for _, one := range v.list {
		deadline = max(deadline, one.Deadline())
	}
	return deadline
}

// Payload implements live.Item. Only the variant that was written last is measured.
func (v *variants) Payload() any { return v.list[len(v.list)-1].Payload() }

// foreign is what a cache reads where there are only others' variants, or bytes.
var foreign = NewPlaceholder(Extras{})

func (s *Memory) owns(v variant) bool { return v.version == s.version && v.pointer == s.pointer }

// entryOf returns this cache's entry in an item, which may be nil.
func (s *Memory) entryOf(item any) *Entry {
	switch item := item.(type) {
	case nil:
		return nil
	case *Entry:
		return item
	case *variants:
		if i := slices.IndexFunc(item.list, s.owns); i >= 0 {
			return item.list[i].Entry
		}
	}
	return foreign
}

// itemOf returns what the table is to hold for e, which may be nil, beside the variants of others that keep accepts.
func (s *Memory) itemOf(e *Entry, current any, keep func(variant) bool) live.Item {
	if s.prefix == "" && e != nil {
		return e
	}
	var list []variant
	if others, ok := current.(*variants); ok {
		for _, v := range others.list[max(0, len(others.list)+1-maxVariants):] {
			if !s.owns(v) && clock.Now() < v.Deadline() && keep(v) {
				list = append(list, v)
			}
		}
	}
	if e != nil {
		list = append(list, variant{Entry: e, version: s.version, pointer: s.pointer})
	}
	if list == nil {
		return nil
	}
	return &variants{list}
}

// NewMemory returns a store with a table of its own. Its plain keys
// make a hit quicker than in a shared one.
func NewMemory(names wire.Names, bounds live.Options) *Memory {
	bounds.Prefix = names.Entries()
	return &Memory{table: live.New(bounds)}
}

// NewSharedMemory returns a store in table, for values of a type.
func NewSharedMemory(names wire.Names, version string, values reflect.Type, table *live.Table) *Memory {
	return &Memory{table: table, prefix: names.Entries(), version: version, pointer: reflect.PointerTo(values)}
}

// Peek implements Entries.
func (s *Memory) Peek(key string, _ []string) (*Entry, clock.Time, Origin) {
	if s.prefix == "" {
		e, _ := s.table.Get(key).(*Entry)
		return e, clock.Now(), FromBackend
	}
	return s.entryOf(s.table.GetJoined(s.prefix, key)), clock.Now(), FromBackend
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
		switch c := &changes[i]; {
		case c.Mode == MarkStale:
			c.Err = s.update(c.Key.Name(), func(current any) (live.Item, error) { return marked(current), nil })
		case c.Mode == Put && (!c.KeepsOthers || s.prefix == ""):
			c.Err = s.Put(c.Key.Name(), c.Entry)
		default:
			c.Err = s.update(c.Key.Name(), func(current any) (live.Item, error) { return s.after(c, current) })
		}
	}
}

// Put stores e under key, which it may keep, in place of all that is there.
func (s *Memory) Put(key string, e *Entry) (err error) {
	defer fault.Recover(&err) // The backend's Size function is the user's.
	return s.table.Set(s.prefix+key, s.itemOf(e, nil, nil))
}

// update replaces what is under key with what next makes of it.
func (s *Memory) update(key string, next func(current any) (live.Item, error)) (err error) {
	defer fault.Recover(&err)
	for swapped := false; !swapped && err == nil; {
		var item live.Item
		current := s.table.Get(s.prefix + key)
		if item, err = next(current); err == nil {
			swapped, err = s.table.Swap(s.prefix+key, func(now live.Item) bool { return any(now) == current }, item)
		}
	}
	return err
}

// after returns what the table is to hold once c has changed current.
func (s *Memory) after(c *Change, current any) (live.Item, error) {
	if c.Mode != Put && s.entryOf(current).original() != c.Over.original() {
		return nil, ErrConflict
	}
	return s.itemOf(c.Entry, current, func(other variant) bool {
		if c.Mode == SwapClaim {
			return true
		}
		keeps := c.KeepsOthers && !c.MarksOthers // In memory a mark fails only if Size panics.
		return keeps && c.Entry != nil && (c.Entry.Kind == HasValue || other.Kind == NotFound)
	}), nil
}

// marked returns an item with each of its values stale and each of its claims marked, or nil if it has neither.
func marked(item any) live.Item {
	var list []variant
	switch item := item.(type) {
	case *Entry:
		if e := markedEntry(item); e != nil {
			return e
		}
	case *variants:
		for _, v := range item.list {
			v.Entry = markedEntry(v.Entry)
			if v.Entry != nil {
				list = append(list, v)
			}
		}
	}
	if list == nil {
		return nil
	}
	return &variants{list}
}

func markedEntry(e *Entry) *Entry {
	claim := e.Claim
	claim.Marked = claim.Token != ""
	return e.StaleAt(clock.Now()).WithClaim(claim, e.Tags)
}

// Clear implements Entries.
func (s *Memory) Clear(context.Context, Op) error {
	s.table.DeleteFunc(func(key string, _ live.Item) bool { return strings.HasPrefix(key, s.prefix) })
	return nil
}

// Keys implements Entries.
func (s *Memory) Keys(_ context.Context, prefix string, _ Op) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		for whole, item := range s.table.All() {
			key, own := strings.CutPrefix(whole, s.prefix)
			if own && strings.HasPrefix(key, prefix) && clock.Now() < item.Deadline() && !yield(key, nil) {
				return
			}
		}
	}
}

// Len returns how many entries there are. In a shared table it has to count them.
func (s *Memory) Len() int {
	all := s.table.Len()
	if s.prefix == "" {
		return all
	}
	own := 0
	for key := range s.table.All() {
		if strings.HasPrefix(key, s.prefix) {
			own++
		}
	}
	return own
}

// Listen has evicted called for each entry that is dropped for room.
func (s *Memory) Listen(evicted func()) (stop func()) { return s.table.Listen(s.prefix, evicted) }

// Close drops the entries of a store with a table of its own.
func (s *Memory) Close() { s.table.Close() }
