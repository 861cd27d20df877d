// Package lag knows which keys were written so recently that a replica of the origin may still have the old value.
//
// Each write of a key leaves a record on the server that lasts for the lag, and a load reads its key's records before
// its producer starts. A record is written before its change, so whoever sees the change can see the record.
// Tags need none, since their own records have the time of their last invalidation.
package lag

import (
	"cmp"
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/guard"
	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/live"
	"github.com/cached/cached/internal/store"
	"github.com/cached/cached/internal/store/tags"
	"github.com/cached/cached/internal/wire"
)

// maxOwn bounds the writes that this process remembers for itself.
const maxOwn = 1 << 20

// Log has the recent writes of one cache. A nil Log is that of an origin without lag.
type Log struct {
	lag     time.Duration
	prefix  string
	journal *journal.Journal
	guard   *guard.Guard // nil if no other cache shares the entries
	own     *live.Table  // the records of this process's writes, which it knows without a server
}

// New returns the log of a cache, or nil if lag is 0.
func New(names wire.Names, lag time.Duration, j *journal.Journal, g *guard.Guard) *Log {
	if lag == 0 {
		return nil
	}
	own := live.New(live.Options{MaxEntries: maxOwn, SweepEvery: max(lag, time.Second)})
	return &Log{lag: lag, prefix: names.Writes(), journal: j, guard: g, own: own}
}

// Close forgets this process's writes.
func (l *Log) Close() {
	if l != nil {
		l.own.Close()
	}
}

// A record is named for its change, so that a mark does not replace the record of a removal.
func (l *Log) recordOf(key string, change journal.Change) string {
	if change == journal.Marked {
		return l.prefix + "mark:" + key
	}
	return l.prefix + "unset:" + key
}

func (l *Log) recordOfClear() string { return l.prefix + "clear" }

// Note remembers changes that the user has asked for, whether or not they will reach the server.
func (l *Log) Note(changes []store.Change) {
	if l == nil {
		return
	}
	for i := range changes {
		l.note(l.recordOf(changes[i].Key.Name(), changes[i].Effect))
	}
}

func (l *Log) note(record string) {
	_ = l.own.Set(record, &live.Record{Until: clock.Now().Add(l.lag)}) // Only a bound in bytes refuses.
}

// Own returns the window that this process's writes leave for a load of key that starts now.
func (l *Log) Own(key string) Window {
	now := clock.Now()
	of := func(record string, change journal.Change) Window {
		if found, ok := l.own.Get(record).(*live.Record); ok {
			return open(change, found.Until, now)
		}
		return None
	}
	removed := of(l.recordOf(key, journal.Removed), journal.Removed)
	marked := of(l.recordOf(key, journal.Marked), journal.Marked)
	return removed.With(marked).With(of(l.recordOfClear(), journal.Removed))
}

// Read returns the window that all processes' writes leave for a load of each key that starts now.
// A record that cannot be read counts as written this moment, and its error comes with the windows.
func (l *Log) Read(ctx context.Context, keys []string, op store.Op) (windows []Window, err error) {
	windows = make([]Window, len(keys))
	for i, key := range keys {
		windows[i] = l.Own(key)
	}
	if l.guard == nil || len(keys) == 0 {
		return windows, nil
	}
	records := []string{l.recordOfClear()}
	for _, key := range keys {
		records = append(records, l.recordOf(key, journal.Removed), l.recordOf(key, journal.Marked))
	}
	results := l.guard.GetMany(ctx, records, op.Guard())
	wall := clock.ReadWall()
	of := func(result backend.Result, change journal.Change) Window {
		until, _ := strconv.ParseInt(string(result.Value), 10, 64) // What is unreadable counts as none.
		switch {
		case result.Err != nil:
			err = result.Err
			return open(change, wall.Now().Add(l.lag), wall.Now())
		case until <= 0:
			return None
		}
		return open(change, wall.FromUnixMilli(until), wall.Now())
	}
	cleared := of(results[0], journal.Removed)
	for i := range keys {
		removed := of(results[1+2*i], journal.Removed)
		marked := of(results[2+2*i], journal.Marked)
		windows[i] = windows[i].With(cleared).With(removed).With(marked)
	}
	return windows, err
}

// OfTags returns the window that the writes of its tags leave for a load that started at a time.
func (l *Log) OfTags(versions []wire.Tag, start clock.Time) Window {
	w := None
	if l == nil {
		return w
	}
	wall := clock.ReadWall()
	for _, tag := range versions {
		invalidated, marked := tags.Times(tag.Version)
		w = w.With(open(journal.Removed, l.afterTag(tag, journal.Removed, invalidated, wall), start))
		w = w.With(open(journal.Marked, l.afterTag(tag, journal.Marked, marked, wall), start))
	}
	return w
}

// afterTag returns when the lag after a tag's change ends. ms is the time that its record gives.
func (l *Log) afterTag(tag wire.Tag, change journal.Change, ms int64, wall clock.Wall) clock.Time {
	switch {
	case tag.Version == "":
		return l.journal.TagWrittenAt(tag.Name, change).Add(l.lag)
	case ms == 0:
		return clock.LongAgo
	}
	return wall.FromUnixMilli(ms).Add(l.lag)
}

// send writes records, and returns an error or nil for each.
func (l *Log) send(ctx context.Context, records []string, op store.Op) []error {
	if l.guard == nil || len(records) == 0 {
		return make([]error, len(records))
	}
	wall := clock.ReadWall()
	until := strconv.AppendInt(nil, wall.UnixMilli(wall.Now().Add(l.lag)), 10)
	items := make([]backend.Item, len(records))
	for i, record := range records {
		items[i] = backend.Item{Key: record, Value: until, TTL: l.lag}
	}
	errs := l.guard.SetMany(ctx, items, op.Guard())
	for i, err := range errs {
		if err != nil {
			errs[i] = fmt.Errorf("record the write for ReplicaLag: %w", err)
		}
	}
	return errs
}

// Around returns a store that records the writes of s.
func (l *Log) Around(s store.Store) store.Store {
	if l == nil {
		return s
	}
	return &recording{Store: s, log: l}
}

// recording makes a write even if its record fails. The write then has that error, and so is repeated.
type recording struct {
	store.Store
	log *Log
}

// Write implements store.Entries.
func (s *recording) Write(ctx context.Context, changes []store.Change, op store.Op) {
	if op.By == journal.ByLoad || len(changes) == 0 || changes[0].Mode == store.SwapClaim {
		s.Store.Write(ctx, changes, op) // The origin has not changed.
		return
	}
	records := make([]string, len(changes))
	for i := range changes {
		records[i] = s.log.recordOf(changes[i].Key.Name(), changes[i].Effect)
	}
	errs := s.log.send(ctx, records, op)
	s.Store.Write(ctx, changes, op)
	for i := range changes {
		changes[i].Err = cmp.Or(changes[i].Err, errs[i])
	}
}

// Clear implements store.Entries.
func (s *recording) Clear(ctx context.Context, op store.Op) error {
	s.log.note(s.log.recordOfClear())
	errs := s.log.send(ctx, []string{s.log.recordOfClear()}, op)
	return cmp.Or(s.Store.Clear(ctx, op), errs[0])
}
