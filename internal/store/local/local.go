// Package local keeps this process's copies of a server's entries. They are served in place of a read while
// they are known to be current (Near), and in place of the server while that fails (StandbyFor).
//
// A copy is removed as each write of its key enters the journal, so one that is in the table
// has not been written since. Whether it may be served is decided in serve.go.
package local

import (
	"context"
	"errors"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/event"
	"github.com/cached/cached/internal/guard"
	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/live"
	"github.com/cached/cached/internal/store"
	"github.com/cached/cached/internal/wire"
)

// Config is what a Store is made of.
type Config struct {
	Journal *journal.Journal
	Guard   *guard.Guard
	Events  *event.Recorder
	Names   wire.Names
	// Writer is the name on its group's channel of all who share the journal's record of tags.
	Writer string
	// AsRead returns a written entry as other processes read it, or nil if they cannot.
	AsRead func(*store.Change) *store.Entry

	NearEntries int           // 0 if only results that could not be stored are kept
	NearFor     time.Duration // likewise
	StandbyFor  time.Duration // 0 if no copy stands in for a server
}

// Life is the longest that a copy is of use.
func (c *Config) Life() time.Duration { return time.Duration(clock.Time(c.NearFor).Add(c.StandbyFor)) }

// Store is a remote store with copies of its entries.
type Store struct {
	store.Store
	Config
	table *live.Table
	link  *link // nil unless near copies, here or in the cache's group, are kept in step
}

// New returns remote with copies. The journal must not be in use yet.
func New(remote store.Store, config Config) *Store {
	s := &Store{Store: remote, Config: config, table: newTable(&config)}
	s.Journal.OnWrite = s.written
	s.link = startLink(&s.Config)
	return s
}

// Close sends the evictions that are still owed, within grace, and drops the copies.
func (s *Store) Close(grace time.Duration) {
	s.link.close(grace)
	s.table.Close()
}

// Len returns how many copies there are.
func (s *Store) Len() int { return s.table.Len() }

// Get implements store.Entries.
func (s *Store) Get(ctx context.Context, key journal.Watch, op store.Op) store.Read {
	r := s.readNear(key, op)
	if r.Entry == nil {
		start := clock.Now()
		r = s.Store.Get(ctx, key, op)
		s.reconcile(ctx, key, &r, start, op)
	}
	return r
}

// GetMany implements store.Entries.
func (s *Store) GetMany(ctx context.Context, keys []journal.Watch, op store.Op) []store.Read {
	var (
		reads = make([]store.Read, len(keys))
		far   []journal.Watch
		at    []int
	)
	for i, key := range keys {
		reads[i] = s.readNear(key, op)
		if reads[i].Entry == nil {
			far = append(far, key)
			at = append(at, i)
		}
	}
	start := clock.Now()
	for n, r := range s.Store.GetMany(ctx, far, op) {
		s.reconcile(ctx, far[n], &r, start, op)
		reads[at[n]] = r
	}
	return reads
}

func (s *Store) readNear(key journal.Watch, op store.Op) (r store.Read) {
	if !op.Direct {
		r.Entry, r.At, r.From = s.Peek(key.Name(), op.Tags)
	}
	return r
}

// reconcile has the key's copy stand in for a read that began at start, or else makes the copy agree with it.
func (s *Store) reconcile(ctx context.Context, key journal.Watch, r *store.Read, start clock.Time, op store.Op) {
	old := s.find(key.Name())
	if old != nil && ctx.Err() == nil {
		if e := s.standIn(ctx, key.Name(), old, r, op); e != nil {
			*r = store.Read{Entry: e, At: clock.Now(), From: store.FromStandby, Err: r.Err, Behind: r.Entry}
			return
		}
	}
	if r.Unreachable() {
		return
	}
	if next := s.copyOfStored(r.Entry, key.Moment, start, op.Tags); next != nil || old != nil {
		s.keep(key, next, journal.Unchanged)
	}
}

// Write implements store.Entries.
func (s *Store) Write(ctx context.Context, changes []store.Change, op store.Op) {
	start := clock.Now()
	s.Store.Write(ctx, changes, op)
	if len(changes) == 0 || changes[0].Mode == store.SwapClaim {
		return
	}
	for i := range changes {
		c := &changes[i]
		if next := s.copyOfWritten(ctx, c, start); next != nil {
			s.keep(c.Key.From(c.Receipt.Moment), next, c.Receipt.Overlap)
		}
	}
	s.announce(ctx, changes, op, false)
}

// Invalidate implements store.Store.
func (s *Store) Invalidate(ctx context.Context, changes []store.Change, op store.Op) {
	s.Store.Invalidate(ctx, changes, op)
	s.announce(ctx, changes, op, true)
}

// Clear implements store.Entries.
func (s *Store) Clear(ctx context.Context, op store.Op) error {
	err := s.Store.Clear(ctx, op)
	s.Guard.Cleared()
	if err == nil {
		s.link.announce(ctx, everything, op.Timeout)
	} else {
		s.link.owe(everything)
	}
	return err
}

// announce tells the other instances of changes. It does not make a caller whose write has failed wait again.
func (s *Store) announce(ctx context.Context, changes []store.Change, op store.Op, ofTags bool) {
	if s.link == nil {
		return
	}
	var landed, failed notice
	for i := range changes {
		switch c := &changes[i]; {
		case c.Err == nil, c.RemovedInstead, op.By == journal.ByUser && errors.Is(c.Err, store.ErrUndated):
			landed.add(c, ofTags)
		case !c.Receipt.Entered: // They have been told, or there is nothing to tell.
		case c.Effect > journal.Reloaded, store.Unanswered(c.Err):
			failed.add(c, ofTags)
		}
	}
	s.link.announce(ctx, landed, op.Timeout)
	s.link.owe(failed)
}
