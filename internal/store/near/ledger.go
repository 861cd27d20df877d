package near

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/live"
	"github.com/cached/cached/internal/stamp"
	"github.com/cached/cached/internal/store"
	"github.com/cached/cached/internal/wire"
)

// entryCopy is an entry in the near tier.
type entryCopy[V any] struct {
	until   clock.Time
	since   mark
	checked []string // tags that it lacks, but whose records were read with it
	store.Entry[V]
}

// Deadline is when the copy may no longer be served.
func (c *entryCopy[V]) Deadline() clock.Time { return c.until }

func (c *entryCopy[V]) has(tag string) bool {
	return slices.ContainsFunc(c.Tags, func(own wire.Tag) bool { return own.Name == tag })
}

// mark is the moment before a read or a write that may leave a copy.
type mark struct {
	at         clock.Time
	keys, tags stamp.Stamp
}

// ledger holds the copies, and knows which may be kept and served.
type ledger[V any] struct {
	table        *live.Table
	trustedUntil atomic.Int64 // a clock.Time, past which an eviction may have been missed

	mu      sync.Mutex // makes a fill one step with its check, or an eviction could fall between
	keys    stamp.Log
	tags    stamp.Log
	writing map[string]int
}

func newLedger[V any](size int, life time.Duration) *ledger[V] {
	l := &ledger[V]{
		table:   live.New(live.Options{MaxEntries: size, SweepEvery: max(life, time.Minute)}),
		writing: map[string]int{},
	}
	l.trustedUntil.Store(int64(clock.Never))
	return l
}

func (l *ledger[V]) mark() mark { return mark{at: clock.Now(), keys: l.keys.Now(), tags: l.tags.Now()} }

// vouchesFor reports whether a copy is still good for a reader who names tags. Evictions of a tag or of
// everything are checked here, so that they take no time to make.
func (l *ledger[V]) vouchesFor(c *entryCopy[V], named []string, now clock.Time) bool {
	if now >= c.until || now >= clock.Time(l.trustedUntil.Load()) || l.keys.AllChanged(c.since.keys) {
		return false
	}
	for _, tag := range c.Tags {
		if l.tags.Changed(tag.Name, c.since.tags) {
			return false
		}
	}
	for _, name := range named {
		if !c.has(name) && (!slices.Contains(c.checked, name) || l.tags.Changed(name, c.since.tags)) {
			return false
		}
	}
	return true
}

// fill replaces the copy of key, unless the key has been written since the read began.
func (l *ledger[V]) fill(key string, c *entryCopy[V]) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.fillLocked(key, c)
}

func (l *ledger[V]) fillLocked(key string, c *entryCopy[V]) {
	if c != nil && l.writing[key] == 0 && !l.keys.Changed(key, c.since.keys) {
		_ = l.table.Set(key, c) // Only a bound in bytes refuses.
	}
}

func (l *ledger[V]) drop(key string) {
	if l.table.Get(key) != nil {
		l.table.Delete(key)
	}
}

// beginWrite evicts key, and keeps it out until endWrite.
func (l *ledger[V]) beginWrite(key string) mark {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.writing[key]++
	l.evictKeyLocked(key)
	return l.mark()
}

// endWrite keeps c, if there is one, unless another write overlapped this one and may have landed after it.
func (l *ledger[V]) endWrite(key string, c *entryCopy[V]) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.writing[key]--; l.writing[key] == 0 {
		delete(l.writing, key)
	}
	l.fillLocked(key, c)
	l.keys.Touch(key)
}

func (l *ledger[V]) evictKeyLocked(key string) {
	l.keys.Touch(key)
	l.drop(key)
}

// evict drops the copies that n is about, and voids their fills under way.
func (l *ledger[V]) evict(n notice) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if n.All {
		l.keys.TouchAll()
	}
	for _, tag := range n.Tags {
		l.tags.Touch(tag)
	}
	for _, key := range n.Keys {
		l.evictKeyLocked(key)
	}
}

// trustUntil lets copies be served until then. Those from before a gap in trust are dropped.
func (l *ledger[V]) trustUntil(until clock.Time) {
	if clock.Time(l.trustedUntil.Load()) <= clock.Now() {
		l.evict(notice{All: true})
	}
	l.trustedUntil.Store(int64(until))
}
