// Package live is a bounded table of Go values, kept as they are.
// The memory backend, the local tier and the pauses between refreshes are each one.
package live

import (
	"fmt"
	"iter"
	"math"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"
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
	Prefix     string // goes before a key for Size
	// Weight, in place of a bound in bytes, says how many of MaxEntries an item counts for.
	Weight     func(Item) uint32
	SweepEvery time.Duration
}

// Table holds items by key. It is safe for concurrent use. It runs no goroutine
// while idle, and one that is dropped without Close is collected.
type Table struct {
	// Each instance of otter's generic code adds seconds to a build and 0.3 MB to a
	// program, more with a long type name. So there is this one, and its values are Items.
	items *otter.Cache[string, any]
	opts  Options

	unsettled atomic.Int64 // bytes stored since evictions last caught up

	listeners *listeners // apart from the table, so that otter does not keep that alive

	armed  atomic.Bool // a sweep is due
	mu     sync.Mutex  // guards timer and closed
	timer  *time.Timer
	closed bool
}

// New returns an empty table.
func New(opts Options) *Table {
	t := &Table{opts: opts, listeners: &listeners{}}
	// With no expiry calculator otter reads no clock and runs no goroutine.
	config := &otter.Options[string, any]{MaximumSize: opts.MaxEntries, Logger: &otter.NoopLogger{}}
	if opts.MaxBytes > 0 {
		// otter takes one bound. A least weight makes the bytes bound the entries too.
		least := int64(1)
		if opts.MaxEntries > 0 {
			least = (opts.MaxBytes-1)/int64(opts.MaxEntries) + 1
		}
		config.MaximumSize = 0
		config.MaximumWeight = uint64(opts.MaxBytes)
		config.Weigher = func(key string, item any) uint32 {
			size := max(t.size(key, itemOf(item)), least)
			return uint32(min(size, math.MaxUint32)) //nolint:gosec // Clamped.
		}
	}
	if opts.Weight != nil {
		config.MaximumSize = 0
		config.MaximumWeight = uint64(opts.MaxEntries) //nolint:gosec // It is not negative.
		config.Weigher = func(_ string, item any) uint32 { return opts.Weight(itemOf(item)) }
	}
	config.OnAtomicDeletion = t.listeners.deleted
	t.items = otter.Must(config)
	return t
}

// Len returns the number of items, dead or alive, once evictions have caught up.
func (t *Table) Len() int {
	t.items.CleanUp()
	return t.items.EstimatedSize()
}

// All yields the items, dead or alive. It holds no lock while it does.
func (t *Table) All() iter.Seq2[string, Item] {
	return func(yield func(string, Item) bool) {
		for key, item := range t.items.All() {
			if !yield(key, itemOf(item)) {
				return
			}
		}
	}
}

// Resize changes the bound of a table that has no other than MaxEntries.
func (t *Table) Resize(entries uint64) { t.items.SetMaximum(entries) }

// Options returns the table's bounds.
func (t *Table) Options() Options { return t.opts }

func (t *Table) size(key string, item Item) int64 {
	name := t.opts.Prefix + key
	switch payload := item.Payload().(type) {
	case nil:
		return int64(len(name))
	case Bytes:
		return int64(len(name) + len(payload))
	default:
		return int64(t.opts.Size(name, payload))
	}
}

func itemOf(value any) Item {
	item, _ := value.(Item)
	return item
}

// Get returns the Item under key, dead or alive, or nil.
func (t *Table) Get(key string) any {
	item, _ := t.items.GetIfPresent(key)
	return item
}

var buffers = sync.Pool{New: func() any { return new([]byte) }}

// GetJoined is Get for prefix+key. Joining them as strings would allocate, which a hit in memory must not.
func (t *Table) GetJoined(prefix, key string) any {
	buffer := buffers.Get().(*[]byte) //nolint:forcetypeassert // Nothing else is pooled.
	*buffer = append((*buffer)[:0], prefix...)
	*buffer = append(*buffer, key...)
	//nolint:gosec // A read keeps no reference to its key.
	item := t.Get(unsafe.String(unsafe.SliceData(*buffer), len(*buffer)))
	buffers.Put(buffer)
	return item
}

// Set stores item under key, or deletes the key if item is nil.
func (t *Table) Set(key string, item Item) error {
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
func (t *Table) Swap(key string, want func(current Item) bool, item Item) (swapped bool, err error) {
	if item != nil {
		if err := t.admit(key, item); err != nil {
			return false, err
		}
		defer t.arm(item.Deadline())
	}
	t.items.Compute(key, func(current any, _ bool) (any, otter.ComputeOp) {
		swapped = want(itemOf(current))
		switch {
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

func (t *Table) admit(key string, item Item) error {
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
func (t *Table) Delete(key string) { t.items.Invalidate(key) }

// DeleteFunc removes the items that match. match may run under a lock.
func (t *Table) DeleteFunc(match func(string, Item) bool) {
	for key, item := range t.items.All() {
		if match(key, itemOf(item)) {
			// Ask again, since the item may have been replaced. A deletion cannot fail.
			_, _ = t.Swap(key, func(current Item) bool { return current != nil && match(key, current) }, nil)
		}
	}
}

// Close empties the table and stops its sweeps.
func (t *Table) Close() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.closed = true
	if t.timer != nil {
		t.timer.Stop()
	}
	t.items.InvalidateAll()
}

// arm schedules a sweep for an item with this deadline, unless one is due.
func (t *Table) arm(deadline clock.Time) {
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

func (t *Table) sweep() {
	// Disarm first, or an item stored behind the scan would have no sweep due.
	t.armed.Store(false)
	now := clock.Now()
	next := clock.Never
	t.DeleteFunc(func(_ string, item Item) bool {
		if item.Deadline() > now {
			next = min(next, item.Deadline())
		}
		return item.Deadline() <= now
	})
	t.arm(next)
	t.items.CleanUp()
}
