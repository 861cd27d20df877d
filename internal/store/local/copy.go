package local

import (
	"context"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/live"
	"github.com/cached/cached/internal/store"
)

// standbyEntries bounds the results that could not be stored, unless Near.MaxEntries is more.
const standbyEntries = 10_000

// entryCopy is an entry in this process. Only checked changes once it is in the table.
type entryCopy struct {
	nearUntil clock.Time // it may be served in place of a read until then
	session   *session   // the subscription that brings its evictions, or nil
	moment    journal.Moment
	tags      []string      // sorted: its own, and those whose records were read with it
	checked   atomic.Uint64 // the Moment up to which those are known to be unchanged
	store.Entry

	at       clock.Time // when the server showed it, or else when its producer started
	until    clock.Time // when it is of no more use
	own      bool       // this process made the value, after moment
	stored   bool       // the server has had it
	reloadAt float32    // the share of its time left after which it is reloaded, if the server comes back empty
}

// Deadline implements live.Item.
func (c *entryCopy) Deadline() clock.Time { return c.until }

func newTable(config *Config) *live.Table {
	opts := live.Options{MaxEntries: config.NearEntries, SweepEvery: time.Minute}
	if near := config.NearEntries; config.StandbyFor > 0 && near < standbyEntries {
		// The two kinds share the room, and each could fill it with as many as its own bound.
		unstored := uint32(max(near, 1))
		opts.MaxEntries = int(unstored) * standbyEntries
		opts.Weight = func(item live.Item) uint32 {
			if c, ok := item.(*entryCopy); ok && c.stored {
				return standbyEntries
			}
			return unstored
		}
	}
	table := live.New(opts)
	table.Listen("", config.Events.Evicted)
	return table
}

func (s *Store) find(key string) *entryCopy {
	c, _ := s.table.Get(key).(*entryCopy)
	return c
}

// newCopy returns a copy that can only stand in for the server, or nil if e is of no use.
func (s *Store) newCopy(e *store.Entry, moment journal.Moment, at clock.Time, named []string) *entryCopy {
	if e == nil || e.KeepUntil() <= at {
		return nil
	}
	c := &entryCopy{
		Entry: e.Copy(), moment: moment, tags: e.TagNames(), at: at,
		nearUntil: clock.LongAgo, until: min(at.Add(s.Life()), e.KeepUntil()),
		reloadAt: rand.Float32(), //nolint:gosec // It only spreads loads.
	}
	store.Lacking(e.Tags, named, func(name string) bool {
		c.tags = append(c.tags, strings.Clone(name))
		return true
	})
	slices.Sort(c.tags)
	c.checked.Store(uint64(moment))
	return c
}

// copyOfStored returns the copy of an entry that the server had at a time, or nil if none is to be kept.
func (s *Store) copyOfStored(e *store.Entry, moment journal.Moment, at clock.Time, named []string) *entryCopy {
	if s.NearEntries == 0 {
		return nil
	}
	c := s.newCopy(e, moment, at, named)
	if c == nil {
		return nil
	}
	c.stored = true
	c.session = s.link.sessionSince(moment, at)
	if s.link == nil || c.session != nil {
		c.nearUntil = min(at.Add(s.NearFor), e.ExpiresAt)
	} else if s.StandbyFor == 0 {
		return nil
	}
	return c
}

// copyOfWritten returns the copy that a change leaves, if any. Its write began at start.
func (s *Store) copyOfWritten(ctx context.Context, c *store.Change, start clock.Time) (next *entryCopy) {
	switch stored := c.Err == nil; {
	case c.Entry == nil, c.Receipt.Covered, !c.Receipt.Entered:
	case stored && s.NearEntries == 0:
	case stored && len(c.Entry.Tags) == 0:
		next = s.copyOfStored(s.AsRead(c), c.Key.Moment, start, nil)
	case s.StandbyFor == 0:
	case !stored && (store.Refused(c.Err) || ctx.Err() != nil): // The server is not to blame.
	default:
		// This is no near copy even if it was stored, since only a read can tell whether its tags still stand.
		next = s.newCopy(s.AsRead(c), c.Key.Moment, c.Entry.Made, nil)
	}
	if next != nil {
		next.own, next.stored = true, c.Err == nil
	}
	return next
}

// keep makes c the key's copy, or leaves it none if c is nil, unless the key has been written
// since the watch's moment. earlier is what is known to have happened to it before that.
func (s *Store) keep(key journal.Watch, c *entryCopy, earlier journal.Change) {
	key.Locked(func(since journal.Change) {
		switch max(since, earlier) {
		case journal.Unchanged:
			s.put(key.Name(), c)
		case journal.Marked:
			s.put(key.Name(), s.marked(c))
		default:
		}
	})
}

func (s *Store) put(key string, c *entryCopy) {
	if c != nil {
		_ = s.table.Set(key, c) // Only a bound in bytes refuses.
	} else if s.find(key) != nil {
		s.table.Delete(key)
	}
}

// written applies a write, by this process or another, to the key's copy.
func (s *Store) written(key string, change journal.Change) {
	if change == journal.Marked {
		s.put(key, s.marked(s.find(key)))
	} else {
		s.put(key, nil)
	}
}

// marked returns what is left of c, which may be nil, after a mark: a stale value for when the server fails.
func (s *Store) marked(c *entryCopy) *entryCopy {
	if c == nil || s.StandbyFor == 0 {
		return nil
	}
	next := s.newCopy(c.Marked(), c.moment, c.at, c.tags)
	if next != nil {
		next.own, next.stored = c.own, c.stored
		next.session = c.session
	}
	return next
}
