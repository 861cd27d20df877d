package integration

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cached/cached"
)

// soakLog is what happened in a soak. Its times count from the start.
type soakLog struct {
	start   time.Time
	crowded atomic.Bool // an instance ran more producers than MaxLoads

	mu       sync.Mutex
	values   map[string]*soakValue
	writes   map[string][]soakWrite // by key
	reads    []soakRead
	states   []serverChange
	troubles [len(soakHolds)][]time.Duration // when each instance's server failed it, or the process stalled
}

type serverState int

const (
	serverUp serverState = iota
	serverFrozen
	serverKilled
)

// serverChange is noted after the server goes down and before it comes back, so between them it is surely down.
type serverChange struct {
	to serverState
	at time.Duration
}

// soakValue is what one producer or Set made for one key.
type soakValue struct {
	key        string
	group      *soakGroup
	by         int
	loaded     bool
	begin, end time.Duration
	err        error
}

type soakWriteKind int

const (
	soakUnset soakWriteKind = iota
	soakMark
	soakSet
	soakInvalidate
	soakMarkTags
	soakWriteKinds
)

func (k soakWriteKind) String() string {
	return [...]string{"UnsetMany", "MarkStale", "SetMany", "InvalidateTags", "MarkTagsStale"}[k]
}

func (k soakWriteKind) marks() bool { return k == soakMark || k == soakMarkTags }

type soakWrite struct {
	by         int
	kind       soakWriteKind
	begin, end time.Duration
	err        error
}

type soakRead struct {
	key, value    string
	by            int
	nearFor       time.Duration
	begin, end    time.Duration
	alone         bool          // the call had one key, so near and standby are about this one
	peek          bool          // the call loads nothing
	source        cached.Source // zero if the call does not tell
	near, standby bool
}

func (l *soakLog) now() time.Duration { return time.Since(l.start) }

func (l *soakLog) serverIs(state serverState) {
	l.states = append(l.states, serverChange{state, l.now()})
}

func (l *soakLog) troubled(instance int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.troubles[instance] = append(l.troubles[instance], l.now())
}

// watchForStalls notes the pauses of this process that could let a claim lapse.
func (l *soakLog) watchForStalls(ctx context.Context) {
	for ctx.Err() == nil {
		before := l.now()
		if time.Sleep(10 * time.Millisecond); l.now()-before > soakOptions.Lease/4 {
			for instance := range l.troubles {
				l.troubled(instance)
			}
		}
	}
}

func (l *soakLog) newValues(by int, g *soakGroup, keys []string, loaded bool) map[string]string {
	begin, values := l.now(), map[string]string{}
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, key := range keys {
		values[key] = fmt.Sprint(key, "#", len(l.values))
		l.values[values[key]] = &soakValue{key: key, group: g, by: by, loaded: loaded, begin: begin}
	}
	return values
}

func (l *soakLog) finish(values map[string]string, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, value := range values {
		l.values[value].end, l.values[value].err = l.now(), err
	}
}

func (l *soakLog) wrote(keys []string, w soakWrite) {
	w.end = l.now()
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, key := range keys {
		l.writes[key] = append(l.writes[key], w)
	}
}

func (l *soakLog) saw(values map[string]string, r soakRead) {
	r.end = l.now()
	l.mu.Lock()
	defer l.mu.Unlock()
	for r.key, r.value = range values {
		if r.value != "" {
			l.reads = append(l.reads, r)
		}
	}
}

// replaced reports whether any write so far, failed or not, was to remove value.
func (l *soakLog) replaced(key, value string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.ContainsFunc(l.writes[key], func(w soakWrite) bool {
		return !w.kind.marks() && l.older(l.values[value], w, l.now())
	})
}

// older reports whether v is surely older than w, to a call that ends at seen.
func (l *soakLog) older(v *soakValue, w soakWrite, seen time.Duration) bool {
	if v.loaded {
		return v.begin < w.begin
	}
	// A Set that failed may yet land, at any time that the server runs.
	return v.end < w.begin && (v.err == nil || l.stayed(v.end, seen, serverFrozen) || l.stayed(v.end, seen, serverKilled))
}

// stayed reports whether the server was in that state at one time, and still at another.
func (l *soakLog) stayed(from, to time.Duration, state serverState) bool {
	current := serverUp
	for _, change := range l.states {
		if change.at <= from {
			current = change.to
		} else if change.at <= to {
			return false
		}
	}
	return current == state
}

func (l *soakLog) hadTrouble(instance int, from, to time.Duration) bool {
	times := l.troubles[instance]
	i, _ := slices.BinarySearch(times, from)
	return i < len(times) && times[i] <= to
}
