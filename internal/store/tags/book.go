package tags

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"unique"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/crew"
	"github.com/cached/cached/internal/guard"
	"github.com/cached/cached/internal/live"
	"github.com/cached/cached/internal/store"
	"github.com/cached/cached/internal/wire"
)

// Book keeps the records of one cache's tags.
type Book struct {
	guard  *guard.Guard
	table  *live.Shared // the backend, if it is in memory
	prefix string       // starts with a colon, as no cache's keys do
	space  unique.Handle[string]
	making chan struct{} // a lock on making records, for a backend that cannot swap
}

// NewBook returns the book of the named cache in g's backend. If that is table, reads go straight to it.
func NewBook(name string, g *guard.Guard, table *live.Shared) *Book {
	prefix := ":" + name + ":"
	return &Book{guard: g, table: table, prefix: prefix, space: unique.Make(prefix), making: make(chan struct{}, 1)}
}

// Versions implements store.Store. It makes records where there are none.
func (b *Book) Versions(ctx context.Context, names []string, op store.Op) ([]wire.Tag, error) {
	records := records{Book: b}
	for _, name := range names {
		records.want(name)
	}
	records.fetch(ctx, op)
	tags, errs := make([]wire.Tag, len(names)), make([]error, len(names))
	crew.Each(len(names), func(i int) {
		r := records.get(names[i])
		if r.err == nil && !r.found {
			r = b.create(ctx, b.prefix+names[i], op.Guard())
		}
		tags[i], errs[i] = wire.Tag{Name: names[i], Version: r.version}, r.err
	})
	if err := cmp.Or(errs...); err != nil {
		return nil, fmt.Errorf("read tags: %w", err)
	}
	return tags, nil
}

// create makes a record, or returns the one that a rival has just made:
// replacing that would invalidate the rival's entry.
func (b *Book) create(ctx context.Context, key string, op guard.Op) record {
	item := newRecord(key)
	made := record{version: string(item.Value), found: true, err: errors.ErrUnsupported}
	if b.guard.CanSwap() {
		var swapped bool
		if swapped, made.err = b.guard.Swap(ctx, item, nil, op); made.err == nil && !swapped {
			return recordOf(b.guard.Get(ctx, key, op))
		}
	}
	if !errors.Is(made.err, errors.ErrUnsupported) {
		return made
	}
	select {
	case b.making <- struct{}{}:
		defer func() { <-b.making }()
	case <-ctx.Done():
		return record{err: ctx.Err()}
	}
	if rival := b.guard.Get(ctx, key, op); rival.Found || rival.Err != nil {
		return recordOf(rival)
	}
	made.err = b.guard.SetMany(ctx, []backend.Item{item}, op)[0]
	return made
}

// Invalidate implements store.Store.
func (b *Book) Invalidate(ctx context.Context, names []string, op store.Op) error {
	items := make([]backend.Item, len(names))
	for i, name := range names {
		items[i] = newRecord(b.prefix + name)
	}
	return cmp.Or(b.guard.SetMany(ctx, items, op.Guard())...)
}

func newRecord(key string) backend.Item { return backend.Item{Key: key, Value: []byte(rand.Text())} }
