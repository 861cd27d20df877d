package cached

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"slices"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/crew"
	"github.com/cached/cached/internal/guard"
	"github.com/cached/cached/internal/wire"
)

// InvalidateTags makes a miss of every entry that was stored with one of the
// tags, and of every result still being loaded with one, in any process. It
// costs one write a tag, however many entries there are.
func (c *Cache[V]) InvalidateTags(ctx context.Context, tags ...string) error {
	if err := cmp.Or(c.admit(ctx), named(c.name, checkTags(tags))); err != nil {
		return err
	}
	tags = distinct(tags)
	start := c.events.start()
	err := c.store.invalidate(ctx, tags, c.defaults.Load().insist())
	c.flights.DisproveFunc(func(b basis) bool {
		return slices.ContainsFunc(b.tags, func(tag wire.Tag) bool { return slices.Contains(tags, tag.Name) })
	})
	return c.failed(ctx, "invalidate tags", start, err)
}

func checkTags(tags []string) error {
	for _, tag := range tags {
		if len(tag) > maxKey {
			return fmt.Errorf("tag of %d bytes is %w: the limit is 64 KiB", len(tag), ErrTooLarge)
		}
	}
	return nil
}

// tagBook keeps one record for each tag, which holds the tag's version. An entry
// is good while its tags' versions are. Versions are random, so a record that is
// lost and made again matches no older entry.
type tagBook struct {
	guard  *guard.Guard
	prefix string        // starts with a colon, as no cache's keys do
	making chan struct{} // a lock on making records, for a backend that cannot swap
}

func newTagBook(name string, g *guard.Guard) *tagBook {
	return &tagBook{guard: g, prefix: ":" + name + ":", making: make(chan struct{}, 1)}
}

// tagRecords are records by the names of their tags.
type tagRecords map[string]backend.Result

func (b *tagBook) records(ctx context.Context, tags []wire.Tag, op guard.Op) tagRecords {
	names := make([]string, len(tags))
	for i, tag := range tags {
		names[i] = tag.Name
	}
	names = distinct(names)
	records := make(tagRecords, len(names))
	for i, result := range b.guard.GetMany(ctx, prefixed(b.prefix, names), op) {
		records[names[i]] = result
	}
	return records
}

// hold reports whether each tag still has its version.
func (r tagRecords) hold(tags []wire.Tag) (bool, error) {
	for _, tag := range tags {
		if record := r[tag.Name]; record.Err != nil || !record.Found || string(record.Value) != tag.Version {
			return false, record.Err
		}
	}
	return true, nil
}

// unversioned returns tags that serve a result that will not be stored.
func unversioned(names []string) []wire.Tag {
	tags := make([]wire.Tag, len(names))
	for i, name := range names {
		tags[i].Name = name
	}
	return tags
}

// versions returns the tags at their present versions, making records where there are none.
func (b *tagBook) versions(ctx context.Context, names []string, op guard.Op) ([]wire.Tag, error) {
	if len(names) == 0 {
		return nil, nil
	}
	tags := unversioned(names)
	records := b.records(ctx, tags, op)
	errs := make([]error, len(tags))
	crew.Each(len(tags), func(i int) {
		record := records[names[i]]
		if record.Err == nil && !record.Found {
			record = b.make(ctx, b.prefix+names[i], op)
		}
		tags[i].Version, errs[i] = string(record.Value), record.Err
	})
	if err := cmp.Or(errs...); err != nil {
		return nil, fmt.Errorf("read tags: %w", err)
	}
	return tags, nil
}

// make creates a record, or returns the one that a rival has just created:
// replacing that would invalidate the rival's entry.
func (b *tagBook) make(ctx context.Context, key string, op guard.Op) backend.Result {
	item := newTagRecord(key)
	made := backend.Result{Value: item.Value, Found: true}
	if b.guard.CanSwap() {
		swapped, err := b.guard.Swap(ctx, item, nil, op)
		if made.Err = err; swapped || err != nil {
			return made
		}
		return b.guard.Get(ctx, key, op)
	}
	select {
	case b.making <- struct{}{}:
		defer func() { <-b.making }()
	case <-ctx.Done():
		return backend.Result{Err: ctx.Err()}
	}
	if rival := b.guard.Get(ctx, key, op); rival.Found || rival.Err != nil {
		return rival
	}
	made.Err = b.guard.SetMany(ctx, []backend.Item{item}, op)[0]
	return made
}

func (b *tagBook) invalidate(ctx context.Context, names []string, op guard.Op) error {
	items := make([]backend.Item, len(names))
	for i, name := range names {
		items[i] = newTagRecord(b.prefix + name)
	}
	return cmp.Or(b.guard.SetMany(ctx, items, op)...)
}

func newTagRecord(key string) backend.Item { return backend.Item{Key: key, Value: []byte(rand.Text())} }
