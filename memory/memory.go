// Package memory is a bounded backend inside the process, for memory:// URLs.
//
// A cache keeps live values in it: nothing is encoded, and a fresh hit
// allocates nothing. Eviction is by otter's adaptive W-TinyLFU.
package memory

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"strings"
	"time"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/dsn"
	"github.com/cached/cached/internal/live"
	"github.com/cached/cached/internal/sizeof"
)

func init() { backend.Register("memory", open) }

// Options bound a [Backend]. The zero value is ready to use.
type Options struct {
	// MaxEntries bounds the number of entries. Zero means 100,000, or no bound if MaxBytes is set.
	MaxEntries int
	// MaxBytes bounds the sum of the entries' sizes. It needs Size. Zero means no bound.
	MaxBytes int64
	// Size returns the bytes that a cache's value holds under key, which is name:key.
	// It must be quick, and give the same answer for the same value.
	Size func(key string, value any) int
	// CleanupInterval is the longest that a dead entry stays unread. Zero means one minute.
	CleanupInterval time.Duration
}

func (o Options) validate() error {
	switch {
	case o.MaxEntries < 0:
		return fmt.Errorf("MaxEntries is negative: %d", o.MaxEntries)
	case o.MaxBytes < 0:
		return fmt.Errorf("MaxBytes is negative: %d", o.MaxBytes)
	case o.CleanupInterval < 0:
		return fmt.Errorf("CleanupInterval is negative: %v", o.CleanupInterval)
	case (o.MaxBytes > 0) != (o.Size != nil):
		return errors.New("MaxBytes and Size go together")
	}
	return nil
}

// Backend is an in-process store, which several caches may share. Its methods
// see only the bytes stored through them, not a cache's live values, though
// they replace and delete both.
type Backend live.Table

// New returns an empty backend.
func New(opts Options) (*Backend, error) {
	if err := opts.validate(); err != nil {
		return nil, fmt.Errorf("memory: %w", err)
	}
	if opts.MaxEntries == 0 && opts.MaxBytes == 0 {
		opts.MaxEntries = 100_000
	}
	return (*Backend)(live.New(live.Options{
		MaxEntries: opts.MaxEntries,
		MaxBytes:   opts.MaxBytes,
		Size:       opts.Size,
		SweepEvery: cmp.Or(opts.CleanupInterval, time.Minute),
	})), nil
}

func open(url string) (backend.Backend, error) {
	opts, err := dsn.Parse(url, func(u *dsn.URL) (Options, error) {
		opts := Options{
			MaxEntries:      u.Count("max_entries", 0),
			MaxBytes:        u.Bytes("max_bytes"),
			CleanupInterval: u.Duration("cleanup_interval", 0),
		}
		if opts.MaxBytes > 0 {
			opts.Size = estimate
		}
		return opts, cmp.Or(u.NoAddress(), u.NoMoreParams("max_entries, max_bytes and cleanup_interval"))
	})
	if err != nil {
		return nil, fmt.Errorf("memory: %w", err)
	}
	return New(opts)
}

// entryOverhead is about what the store holds for an entry, beside its key and its value.
const entryOverhead = 160

func estimate(key string, value any) int { return entryOverhead + len(key) + sizeof.Value(value) }

func (b *Backend) table() *live.Table { return (*live.Table)(b) }

// Get implements [backend.Backend].
func (b *Backend) Get(_ context.Context, key string) (value []byte, found bool, err error) {
	if text, found := live.BytesOf(b.table().Get(key)); found {
		return []byte(text), true, nil
	}
	return nil, false, nil
}

// Set implements [backend.Backend].
func (b *Backend) Set(_ context.Context, key string, value []byte, ttl time.Duration) error {
	return b.table().Set(key, newRecord(value, ttl))
}

// Delete implements [backend.Backend].
func (b *Backend) Delete(_ context.Context, key string) error {
	b.table().Delete(key)
	return nil
}

// Swap implements [backend.Swapper].
func (b *Backend) Swap(_ context.Context, key string, old, value []byte, ttl time.Duration) (swapped bool, err error) {
	var next live.Item
	if value != nil {
		next = newRecord(value, ttl)
	}
	return b.table().Swap(key, func(item live.Item) bool {
		current, found := live.BytesOf(item)
		holds := func(want []byte) bool { return found == (want != nil) && current == string(want) }
		return holds(old) || holds(value)
	}, next)
}

// DeletePrefix implements [backend.PrefixDeleter].
func (b *Backend) DeletePrefix(_ context.Context, prefix string, _ time.Duration) error {
	b.table().DeleteFunc(func(key string, _ live.Item) bool {
		return strings.HasPrefix(key, prefix)
	})
	return nil
}

// ListKeys implements [backend.KeyLister].
func (b *Backend) ListKeys(_ context.Context, prefix string, _ time.Duration) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		for key, item := range b.table().All() {
			if !strings.HasPrefix(key, prefix) {
				continue
			}
			if _, found := live.BytesOf(item); found && !yield(key, nil) {
				return
			}
		}
	}
}

// Close drops every entry.
func (b *Backend) Close() error {
	b.table().Close()
	return nil
}

func newRecord(value []byte, ttl time.Duration) *live.Record {
	record := &live.Record{Bytes: live.Bytes(value), Until: clock.Never}
	if ttl != 0 {
		record.Until = clock.Now().Add(ttl)
	}
	return record
}
