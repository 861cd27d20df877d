// Package stamp tells, in constant memory, whether a key has changed since some moment.
package stamp

import (
	"hash/maphash"
	"sync/atomic"
)

var seed = maphash.MakeSeed()

// Stamp is a moment in the order of a Log's changes.
type Stamp uint64

// Log records when keys changed. Keys share slots, so it may report a change
// that was another key's, but it never misses one. The zero value is ready to use.
//
// The caller serializes Tick, Touch and TouchAll. The other methods need no lock.
type Log struct {
	now   atomic.Uint64
	all   atomic.Uint64
	slots [2048]atomic.Uint64
}

// Now returns the present moment.
func (l *Log) Now() Stamp { return Stamp(l.now.Load()) }

// Tick returns a moment later than any that Now has returned.
func (l *Log) Tick() Stamp { return Stamp(l.now.Add(1)) }

// Touch records a change of key.
func (l *Log) Touch(key string) { l.slot(key).Store(uint64(l.Tick())) }

// TouchAll records a change of every key.
func (l *Log) TouchAll() { l.all.Store(uint64(l.Tick())) }

// Changed reports whether key may have changed after since.
func (l *Log) Changed(key string, since Stamp) bool {
	return l.AllChanged(since) || Stamp(l.slot(key).Load()) > since
}

// AllChanged reports whether TouchAll was called after since.
func (l *Log) AllChanged(since Stamp) bool { return Stamp(l.all.Load()) > since }

func (l *Log) slot(key string) *atomic.Uint64 {
	return &l.slots[maphash.String(seed, key)%uint64(len(l.slots))]
}
