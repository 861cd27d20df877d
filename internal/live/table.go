// Package live is a bounded table of Go values, kept as they are.
// The memory backend, the near tier and the pauses between refreshes are each one.
package live

import (
	"fmt"
	"math"
	"sync"
	"sync/atomic"
	"time"
	"weak"

	"github.com/maypok86/otter/v2"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/clock"
)

// Item is what a table holds. Items are pointers, compared by identity, and never change.
type Item interface {
	// Deadline is when the table may drop the item. Get does not check it, so
	// that a reader, which has deadlines of its own, reads the clock once.
	Deadline() clock.Time
	// Payload is what Options.Size measures, or nil if the item holds no value.
	Payload() any
}

// Options bound a table.
type Options struct {
	MaxEntries int   // may be 0 if MaxBytes is not
	MaxBytes   int64 // 0 = no bound in bytes
	Size       func(key string, payload any) int
	SweepEvery time.Duration
}

// Table holds items by keys of type K. Items are of no one type, because each
// instance of otter's generic code adds seconds to a build. It is safe for concurrent use.
// It runs no goroutine while idle, and one that is dropped without Close is collected.
type Table[K comparable] struct {
	items *otter.Cache[K, Item]
	opts  Options
	name  func(K) string

	unsettled atomic.Int64 // bytes stored since evictions last caught up

	armed  atomic.Bool
	mu     sync.Mutex
	timer  *time.Timer
	closed bool
}

// New returns an empty table. Only a bound in bytes needs name, which spells a key out.
func New[K comparable](opts Options, name func(K) string) *Table[K] {
	t := &Table[K]{opts: opts, name: name}
	// With no expiry calculator otter reads no clock and runs no goroutine.
	config := &otter.Options[K, Item]{MaximumSize: opts.MaxEntries, Logger: &otter.NoopLogger{}}
	if opts.MaxBytes > 0 {
		// otter takes one bound. A least weight makes the bytes bound the entries too.
		least := int64(1)
		if opts.MaxEntries > 0 {
			least = (opts.MaxBytes-1)/int64(opts.MaxEntries) + 1
		}
		config.MaximumSize, config.MaximumWeight = 0, uint64(opts.MaxBytes)
		config.Weigher = func(key K, item Item) uint32 {
			return uint32(min(max(t.size(key, item), least), math.MaxUint32)) //nolint:gosec // Clamped.
		}
	}
	t.items = otter.Must(config)
	return t
}

// Options returns the table's bounds.
func (t *Table[K]) Options() Options { return t.opts }

func (t *Table[K]) size(key K, item Item) int64 {
	name := t.name(key)
	switch payload := item.Payload().(type) {
	case nil:
		return int64(len(name))
	case Bytes:
		return int64(len(name) + len(payload))
	default:
		return int64(t.opts.Size(name, payload))
	}
}

// GetAs returns the item under key if it is a T, and otherwise the zero T.
func GetAs[T Item, K comparable](t *Table[K], key K) T {
	item, _ := t.Get(key).(T)
	return item
}

// Get returns the item under key, dead or alive, or nil.
func (t *Table[K]) Get(key K) Item {
	item, _ := t.items.GetIfPresent(key)
	return item
}

// Set stores item under key, or deletes the key if item is nil.
func (t *Table[K]) Set(key K, item Item) error {
	if item == nil {
		t.Delete(key)
		return nil
	}
	if err := t.admit(key, item); err != nil {
		return err
	}
	t.items.Set(key, item)
	t.arm(item.Deadline())
	return nil
}

// Swap stores item, or deletes the key if item is nil, provided that want
// accepts what is there now (nil for nothing). want runs under a lock.
func (t *Table[K]) Swap(key K, want func(current Item) bool, item Item) (swapped bool, err error) {
	if item != nil {
		if err := t.admit(key, item); err != nil {
			return false, err
		}
		defer t.arm(item.Deadline())
	}
	t.items.Compute(key, func(current Item, _ bool) (Item, otter.ComputeOp) {
		switch swapped = want(current); {
		case !swapped:
			return current, otter.CancelOp
		case item == nil:
			return nil, otter.InvalidateOp
		default:
			return item, otter.WriteOp
		}
	})
	return swapped, nil
}

func (t *Table[K]) admit(key K, item Item) error {
	if t.opts.MaxBytes == 0 {
		return nil
	}
	size := t.size(key, item)
	if size > t.opts.MaxBytes {
		return fmt.Errorf("value of %d bytes is %w for MaxBytes %d", size, backend.ErrTooLarge, t.opts.MaxBytes)
	}
	// otter evicts behind a buffer of hundreds of writes, whatever they weigh.
	if t.unsettled.Add(size) > t.opts.MaxBytes/4 {
		t.items.CleanUp()
		t.unsettled.Store(size)
	}
	return nil
}

// Delete removes key.
func (t *Table[K]) Delete(key K) { t.items.Invalidate(key) }

// DeleteFunc removes the items that match. match may run under a lock.
func (t *Table[K]) DeleteFunc(match func(K, Item) bool) {
	for key, item := range t.items.All() {
		if match(key, item) {
			// Ask again, since the item may have been replaced. A deletion cannot fail.
			_, _ = t.Swap(key, func(current Item) bool { return current != nil && match(key, current) }, nil)
		}
	}
}

// Close empties the table and stops its sweeps.
func (t *Table[K]) Close() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.closed = true
	if t.timer != nil {
		t.timer.Stop()
	}
	t.items.InvalidateAll()
}

// arm schedules a sweep for an item with this deadline, unless one is due.
func (t *Table[K]) arm(deadline clock.Time) {
	if deadline == clock.Never || t.armed.Load() || t.armed.Swap(true) {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.closed {
		return
	}
	table := weak.Make(t)
	t.timer = time.AfterFunc(t.opts.SweepEvery, func() {
		if t := table.Value(); t != nil {
			t.sweep()
		}
	})
}

func (t *Table[K]) sweep() {
	// Disarm first, or an item stored behind the scan would have no sweep due.
	t.armed.Store(false)
	now := clock.Now()
	next := clock.Never
	t.DeleteFunc(func(_ K, item Item) bool {
		if item.Deadline() > now {
			next = min(next, item.Deadline())
		}
		return item.Deadline() <= now
	})
	t.arm(next)
	t.items.CleanUp()
}
