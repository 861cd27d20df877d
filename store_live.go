package cached

import (
	"context"
	"unique"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/guard"
	"github.com/cached/cached/internal/live"
)

// liveStore is the store on the memory backend. It keeps entries as they are.
type liveStore[V any] struct {
	keyspace
	table    *live.Table
	space    unique.Handle[string]
	tagSpace unique.Handle[string]
}

func newLiveStore[V any](k keyspace, table *live.Table) *liveStore[V] {
	return &liveStore[V]{keyspace: k, table: table, space: unique.Make(k.prefix), tagSpace: unique.Make(k.tagBook.prefix)}
}

func (s *liveStore[V]) get(_ context.Context, key string, _ guard.Op) reading[V] {
	e, now, _ := s.peek(key)
	return reading[V]{entry: e, at: now}
}

func (s *liveStore[V]) peek(key string) (e *entry[V], now clock.Time, near bool) {
	now = clock.Now()
	item := s.table.Get(live.Key{Space: s.space, Name: key})
	e, ours := item.(*entry[V])
	if item != nil && (!ours || (len(e.tags) > 0 && !s.tagsHold(e))) {
		e = husk[V](extras{item: item})
	}
	return e, now, false
}

// tagsHold reads the tags' records straight from the table, so that a hit allocates nothing.
func (s *liveStore[V]) tagsHold(e *entry[V]) bool {
	for _, tag := range e.tags {
		record, ok := s.table.Get(live.Key{Space: s.tagSpace, Name: tag.Name}).(*live.Record)
		if !ok || string(record.Bytes) != tag.Version {
			return false
		}
	}
	return true
}

func (s *liveStore[V]) getMany(ctx context.Context, keys []string, op guard.Op) []reading[V] {
	readings := make([]reading[V], len(keys))
	for i, key := range keys {
		readings[i] = s.get(ctx, key, op)
	}
	return readings
}

func (s *liveStore[V]) reread(ctx context.Context, keys []string, op guard.Op) []reading[V] {
	return s.getMany(ctx, keys, op)
}

func (s *liveStore[V]) apply(_ context.Context, changes []change[V], _ guard.Op) []error {
	errs := make([]error, len(changes))
	for i, to := range changes {
		_, errs[i] = s.replace(to, func(live.Item) bool { return true })
	}
	return errs
}

func (s *liveStore[V]) swap(_ context.Context, old *entry[V], to change[V], _ guard.Op) (bool, error) {
	return s.replace(to, func(current live.Item) bool {
		if old == nil || current == nil {
			return old == nil && current == nil
		}
		return current == live.Item(old) || current == old.item
	})
}

func (s *liveStore[V]) replace(to change[V], want func(live.Item) bool) (swapped bool, err error) {
	defer recoverAs(&err) // The backend's Size function is the user's.
	var item live.Item
	if to.entry != nil {
		item = to.entry
	}
	return s.table.Swap(live.Key{Space: s.space, Name: to.key}, want, item)
}
