package integration

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cached/cached/internal/history"
)

// soakLog is what happened in a soak. Its times count from the start.
type soakLog struct {
	start   time.Time
	crowded atomic.Bool // an instance ran more producers than MaxLoads

	mu       sync.Mutex
	values   map[string]*soakValue
	writes   []history.Write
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
	history.Value
	group *soakGroup
	err   error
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

func (k soakWriteKind) effect() history.Effect {
	switch k {
	case soakMark, soakMarkTags:
		return history.Marks
	case soakSet:
		return history.Replaces
	}
	return history.Removes
}

type soakRead struct {
	history.Read
	alone bool // the call had one key, so Near and Standby are about this one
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
	v := history.Value{By: by, Loaded: loaded, FreshFor: g.freshFor, Expire: g.expire, Done: history.Never}
	v.Begin = l.now()
	values := map[string]string{}
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, key := range keys {
		v.Key = key
		v.ID = fmt.Sprint(key, "#", len(l.values))
		values[key] = v.ID
		l.values[v.ID] = &soakValue{Value: v, group: g}
	}
	return values
}

func (l *soakLog) finish(values map[string]string, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, value := range values {
		l.values[value].End = l.now()
		l.values[value].err = err
	}
}

// wrote records w for each key. A group's tag is on all its values, so a write of the tag is one of its keys.
func (l *soakLog) wrote(keys []string, w history.Write, err error) {
	w.End = l.now()
	w.Landed = w.End
	if err != nil {
		w.Landed = history.Never
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, key := range keys {
		w.Key = key
		l.writes = append(l.writes, w)
	}
}

func (l *soakLog) saw(values map[string]string, r soakRead) {
	r.End = l.now()
	l.mu.Lock()
	defer l.mu.Unlock()
	for key, value := range values {
		if value != "" {
			r.Key = key
			r.Value = value
			l.reads = append(l.reads, r)
		}
	}
}

// replaced reports whether any write so far, failed or not, was to remove value.
func (l *soakLog) replaced(key, value string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	v := l.values[value]
	if !v.Loaded && v.err != nil && l.mayRunFrom(v.End) <= l.now() {
		return false // A Set that failed may yet land, at any time that the server runs.
	}
	return slices.ContainsFunc(l.writes, func(w history.Write) bool {
		return w.Key == key && w.Effect != history.Marks && v.Before(w)
	})
}

// mayRunFrom returns the first time, from t on, at which the server is not surely down.
func (l *soakLog) mayRunFrom(t time.Duration) time.Duration {
	if l.stayed(t, t, serverUp) {
		return t
	}
	for _, change := range l.states {
		if change.at > t {
			return change.at
		}
	}
	return history.Never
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
