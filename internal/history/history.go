// Package history judges a record of the calls that a cache's instances served.
// The simulation and the tests on real servers all use it.
//
// It knows which writes bind which reads. How long an instance may take to hear of
// another's write depends on what a test can see of its network, so [Rules] asks the test.
package history

import (
	"fmt"
	"math"
	"time"
)

// Never is later than every time of a history. Adding a duration to it does not overflow.
const Never = time.Duration(math.MaxInt64 / 4)

// History is what a fleet did. Its times count from the start of the test.
type History struct {
	Values []Value
	Writes []Write
	Reads  []Read
}

// Span is a stretch of time, with both its ends.
type Span struct{ Begin, End time.Duration }

// Overlaps reports whether the two have an instant in common.
func (s Span) Overlaps(other Span) bool { return s.Begin <= other.End && other.Begin <= s.End }

// String gives both ends.
func (s Span) String() string { return fmt.Sprintf("from %v to %v", s.Begin, s.End) }

// Value is what one producer or one Set made for one key. Its Span is that of the producer or the Set.
type Value struct {
	Span
	ID       string
	Key      string
	By       int  // the instance
	Loaded   bool // a load made it, so it is as old as its Begin
	NotFound bool // it is a producer's answer that the key has no value

	Tags         []string // those that its call named
	ProducerTags []string // those that its producer added

	// FreshFor and Expire are its lifetimes. Zero means for ever.
	FreshFor, Expire time.Duration
	// ExpireAt ends all its lifetimes. Zero means that it has none.
	ExpireAt time.Duration
	// StaleIfError is its own. Nil means that of the [Rules].
	StaleIfError *time.Duration
	// Done is when its load or Set was surely over, and its lifetimes had begun.
	Done time.Duration
	// Stored is when it may have reached the server. It is zero if it never did.
	Stored Span
	// Swept is when its writer has surely removed it, if it was stored
	// after the writer had given up. Otherwise it is zero.
	Swept time.Duration
}

// Before reports whether v is surely older than w.
func (v Value) Before(w Write) bool {
	if v.Loaded {
		return v.Begin < w.Begin
	}
	return v.End < w.Begin
}

// Effect is what a write does to older values.
type Effect int

// The effects of a write.
const (
	Removes Effect = iota
	Replaces
	Marks
)

// Write is a call's change of one key, of one tag, or with neither, of the whole cache.
type Write struct {
	Span
	Call     string
	By       int
	Effect   Effect
	Key, Tag string
	// Landed is when the server surely had it. That is its End, unless it failed: then it may be [Never].
	Landed time.Duration
}

// String names the call, its instance and its times.
func (w Write) String() string { return fmt.Sprintf("%s on instance %d %v", w.Call, w.By, w.Span) }

// Source is what a read knows of where its value came from.
type Source int

// The sources of a value.
const (
	Unknown  Source = iota // any of the others
	Fresh                  // the cache, as fresh
	Cached                 // the cache, as fresh or as stale
	Awaited                // a load
	Fallback               // the cache, because a load failed
	Previous               // the cache, to the producer that is about to replace it
)

// Read is a call's answer for one key.
type Read struct {
	Span
	Call   string
	By     int
	Key    string
	Tags   []string // those that the reader named
	Value  string   // the ID of a Value, or "" for the answer that the key has none
	Source Source
	// StaleIfError is the call's own, which bounds the fallback that it takes. Nil means that it has none.
	StaleIfError *time.Duration
	// Nested says that a producer made the call. It may wait for the refresh of a stale value, and fall back on that.
	Nested bool
	// Near and Standby say that the value came from such a copy, where the test can tell.
	Near, Standby bool
}

// String names the call, its instance and its times.
func (r Read) String() string { return fmt.Sprintf("%s on instance %d %v", r.Call, r.By, r.Span) }
