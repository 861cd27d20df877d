package cached

import (
	"sync"
	"sync/atomic"
	"time"
	"unique"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/live"
	"github.com/cached/cached/internal/stamp"
	"github.com/cached/cached/internal/wire"
)

// nearItem is a *nearCopy of any type, or nil for none.
type nearItem = live.Item

// nearLedger holds the near tier's copies, and knows which may be kept and served.
type nearLedger struct {
	table        *live.Table
	space        unique.Handle[string]
	trustedUntil atomic.Int64 // a clock.Time, past which an eviction may have been missed

	mu      sync.Mutex // makes a fill one step with its check, or an eviction could fall between
	keys    stamp.Log
	tags    stamp.Log
	writing map[string]int
}

// nearMark is the moment before a read or a write that may leave a copy.
type nearMark struct {
	at         clock.Time
	keys, tags stamp.Stamp
}

func newNearLedger(opts Near) *nearLedger {
	l := &nearLedger{
		table:   live.New(live.Options{MaxEntries: opts.MaxEntries, SweepEvery: max(opts.For, time.Minute)}),
		space:   unique.Make(""),
		writing: map[string]int{},
	}
	l.trustedUntil.Store(int64(clock.Never))
	return l
}

func (l *nearLedger) key(key string) live.Key { return live.Key{Space: l.space, Name: key} }

func (l *nearLedger) mark() nearMark {
	return nearMark{at: clock.Now(), keys: l.keys.Now(), tags: l.tags.Now()}
}

// vouchesFor reports whether a copy is still good. Evictions of a tag or of
// everything are checked here, so that they take no time to make.
func (l *nearLedger) vouchesFor(since *nearMark, tags []wire.Tag, now clock.Time) bool {
	if now >= clock.Time(l.trustedUntil.Load()) || l.keys.AllChanged(since.keys) {
		return false
	}
	for _, tag := range tags {
		if l.tags.Changed(tag.Name, since.tags) {
			return false
		}
	}
	return true
}

// fill replaces the copy of key, unless the key has been written since the read began.
func (l *nearLedger) fill(key string, since nearMark, item nearItem) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.fillLocked(key, since, item)
}

func (l *nearLedger) fillLocked(key string, since nearMark, item nearItem) {
	if item == nil {
		l.table.Delete(l.key(key))
	} else if l.writing[key] == 0 && !l.keys.Changed(key, since.keys) {
		_ = l.table.Set(l.key(key), item) // Only a bound in bytes refuses.
	}
}

// beginWrite evicts key, and keeps it out until endWrite.
func (l *nearLedger) beginWrite(key string) nearMark {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.writing[key]++
	l.evictKeyLocked(key)
	return l.mark()
}

// endWrite keeps item, unless another write overlapped this one and may have landed after it.
func (l *nearLedger) endWrite(key string, since nearMark, item nearItem) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.writing[key]--; l.writing[key] == 0 {
		delete(l.writing, key)
	}
	l.fillLocked(key, since, item)
	l.keys.Touch(key)
}

func (l *nearLedger) evictKeyLocked(key string) {
	l.keys.Touch(key)
	l.table.Delete(l.key(key))
}

// evict drops the copies that n is about, and voids their fills under way.
func (l *nearLedger) evict(n notice) {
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
func (l *nearLedger) trustUntil(until clock.Time) {
	if clock.Time(l.trustedUntil.Load()) <= clock.Now() {
		l.evict(notice{All: true})
	}
	l.trustedUntil.Store(int64(until))
}

func (l *nearLedger) close() error {
	l.table.Close()
	return nil
}
