package cached

import (
	"context"
	"time"

	"github.com/cached/cached/internal/event"
)

// Stats are a cache's counters since it was made. Each counts the [EventKind] of the same name, but for LocalEntries.
type Stats struct {
	FreshHits      uint64
	StaleHits      uint64
	NearHits       uint64
	Misses         uint64
	Loads          uint64
	SharedWaits    uint64
	LoadErrors     uint64
	Refreshes      uint64
	Refusals       uint64
	Fallbacks      uint64
	BackendErrors  uint64
	Timeouts       uint64
	RefusedValues  uint64
	SoftTimeouts   uint64
	StandbyHits    uint64
	SkippedLoads   uint64
	RepeatedWrites uint64
	DroppedRepeats uint64
	Audits         uint64
	Mismatches     uint64
	Bypasses       uint64
	Evictions      uint64
	// LocalEntries is how many entries this process holds now: in memory, or as copies for Near and StandbyFor.
	// It includes expired ones that have yet to be swept.
	LocalEntries uint64
}

// Stats returns a snapshot of the cache's counters.
func (c *Cache[V]) Stats() Stats { return c.core.stats() }

func (c *core) stats() Stats {
	entries := c.localEntries() // First, since it lets evictions catch up.
	count := func(kind EventKind) uint64 { return c.events.Count(event.Kind(kind)) }
	return Stats{
		FreshHits:      count(EventFreshHit),
		StaleHits:      count(EventStaleHit),
		NearHits:       count(EventNearHit),
		Misses:         count(EventMiss),
		Loads:          count(EventLoad),
		SharedWaits:    count(EventSharedWait),
		LoadErrors:     count(EventLoadError),
		Refreshes:      count(EventRefresh),
		Refusals:       count(EventRefusal),
		Fallbacks:      count(EventFallback),
		BackendErrors:  count(EventBackendError),
		Timeouts:       count(EventTimeout),
		RefusedValues:  count(EventRefusedValue),
		SoftTimeouts:   count(EventSoftTimeout),
		StandbyHits:    count(EventStandbyHit),
		SkippedLoads:   count(EventSkippedLoad),
		RepeatedWrites: count(EventRepeatedWrite),
		DroppedRepeats: count(EventDroppedRepeat),
		Audits:         count(EventAudit),
		Mismatches:     count(EventMismatch),
		Bypasses:       count(EventBypass),
		Evictions:      count(EventEviction),
		LocalEntries:   uint64(entries), //nolint:gosec // It is not negative.
	}
}

// Observer is told what a cache does. Each func is optional, and costs nothing
// when nil. They are called concurrently and must be quick. A panic in one is
// logged. Package cachedotel has an Observer for OpenTelemetry.
type Observer struct {
	// OnEvent gets each event that [Stats] counts, with the context of the call that caused it.
	OnEvent func(ctx context.Context, event Event)

	// OnLoad is called before a producer. It returns the producer's context,
	// derived from ctx, and a func that gets the load's error or nil when it ends.
	OnLoad func(ctx context.Context, load LoadInfo) (context.Context, func(err error))

	// OnLocalHits is called once, by [New], which does not catch its panic. The func that it returns
	// then counts the hits that are served in this process, in place of OnEvent. They are not timed.
	OnLocalHits func(cache string) (count func(EventKind))

	// OnOpen is called once, by [New], which does not catch its panic. It gets the cache's [Cache.Stats],
	// for gauges. The func that it returns, if any, is called by Close.
	OnOpen func(cache string, stats func() Stats) (closed func())
}

// Event is one thing that a cache did. It never holds a key.
type Event struct {
	Cache    string
	Kind     EventKind
	Duration time.Duration // of the read, the producer, the wait or the backend operation
	Err      error         // the error that it ended with, if any
}

// LoadInfo describes a call of a producer.
type LoadInfo struct {
	Cache   string
	Keys    int  // how many keys it is for
	Refresh bool // it runs in the background
}

// EventKind is a kind of [Event]. Later releases may add kinds.
type EventKind int

// The kinds of event. Reads count once for each key, producers once for each call.
const (
	EventFreshHit      EventKind = iota + 1 // a read found a fresh entry
	EventStaleHit                           // a read found a stale entry
	EventNearHit                            // a fresh or stale hit came from the near tier
	EventMiss                               // a read found nothing, or failed
	EventLoad                               // a producer that callers waited for ended
	EventSharedWait                         // a caller waited for another's load
	EventLoadError                          // a load or a refresh failed, other than with ErrNotFound
	EventRefresh                            // a background producer ended
	EventRefusal                            // a caller was refused with ErrHoldFull
	EventFallback                           // an expired value stood in for a failed or slow load
	EventBackendError                       // an operation failed or was skipped, or its entry was unusable
	EventTimeout                            // such an error was a timeout
	EventRefusedValue                       // such an error was a value too large, or one the codec would not keep
	EventSoftTimeout                        // a fallback was served because its load had passed SoftTimeout
	EventStandbyHit                         // a fresh or stale hit came from what StandbyFor keeps
	EventSkippedLoad                        // a load or a refresh never started, for want of room under MaxLoads
	EventRepeatedWrite                      // a write that had failed landed in the background
	EventDroppedRepeat                      // a write that failed will not be repeated, because too many have
	EventAudit                              // a cached value was compared with the origin's
	EventMismatch                           // such a value was wrong; the event's Duration is its age
	EventBypass                             // a read with a Bypass context left the cache alone
	EventEviction                           // an entry or a copy in this process was dropped for room
)

// String returns the kind's name in snake case, such as "fresh_hit".
func (k EventKind) String() string {
	return nameOf(int(k), "none", "fresh_hit", "stale_hit", "near_hit", "miss", "load", "shared_wait",
		"load_error", "refresh", "refusal", "fallback", "backend_error", "timeout", "refused_value",
		"soft_timeout", "standby_hit", "skipped_load", "repeated_write", "dropped_repeat",
		"audit", "mismatch", "bypass", "eviction")
}
