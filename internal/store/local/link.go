package local

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/event"
	"github.com/cached/cached/internal/guard"
	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/parallel"
	"github.com/cached/cached/internal/token"
)

const (
	// trustFor is how long copies are served after the last sign that evictions arrive.
	trustFor = time.Second
	// relinkAfter is the pause before a subscription or an announcement is tried again.
	relinkAfter = 100 * time.Millisecond
	// firstLinkWait lets a new cache start with a working near tier, if its server is up.
	firstLinkWait = 100 * time.Millisecond
	// maxRelinkAfter is the longest such pause, for a server that keeps refusing the subscription.
	maxRelinkAfter = 3 * time.Second
)

// session is a time in which every subscription of a link is up, so that it misses no eviction.
type session struct {
	began        journal.Moment
	heard        atomic.Int64 // the clock.Time of the last sign that evictions arrive
	trustedUntil atomic.Int64 // a clock.Time
}

func (s *session) lastHeard() clock.Time { return clock.Time(s.heard.Load()) }

// trusted is true without a session, where Near.For is the only bound.
func (s *session) trusted(now clock.Time) bool {
	return s == nil || now < clock.Time(s.trustedUntil.Load())
}

// link enters other instances' writes in the journal, and tells them of this one's. A nil link does nothing.
type link struct {
	journal *journal.Journal
	// keys is the cache's own channel, or nil without Near. tags is that too, or else its group's.
	keys, tags *channel

	end     context.CancelFunc
	workers parallel.Group
	session atomic.Pointer[session] // nil while there is none

	mu    sync.Mutex              // guards heard, and is held while session changes
	heard map[*channel]clock.Time // the last sign of life of each subscription; LongAgo while it is down
}

// channel is one of a link's channels.
type channel struct {
	name   string
	self   sender
	guard  *guard.Guard
	events *event.Recorder

	subscribed bool         // this process listens to it
	backoff    atomic.Int64 // what the subscription's failures in a row add to relinkAfter
	outbox     outbox
}

// startLink returns nil if there is nothing to hear or to tell.
func startLink(config *Config) *link {
	near := config.NearEntries > 0
	if !config.Guard.CanBroadcast() || (!near && config.Names.Group == "") {
		return nil
	}
	life, end := context.WithCancel(context.Background())
	l := &link{journal: config.Journal, end: end, heard: map[*channel]clock.Time{}}
	open := func(name, id string) *channel {
		c := &channel{
			name:       name,
			self:       sender{id, config.Guard.Database()},
			guard:      config.Guard,
			events:     config.Events,
			subscribed: near,
		}
		c.outbox.init()
		l.workers.Go(func() { c.keepSending(life) })
		l.heard[c] = clock.LongAgo
		return c
	}
	if near {
		l.keys = open(config.Names.Channel(), token.New(26))
		l.tags = l.keys
	}
	if config.Names.Group != "" {
		l.tags = open(config.Names.GroupChannel(), config.Writer)
	}
	if near {
		l.subscribe(life)
	}
	return l
}

// subscribe returns once each subscription has been tried, or after firstLinkWait.
func (l *link) subscribe(life context.Context) {
	var tries []context.Context
	for _, c := range slices.Compact([]*channel{l.keys, l.tags}) {
		try, done := context.WithTimeout(life, firstLinkWait)
		l.workers.Go(func() { l.listen(life, c, done) })
		tries = append(tries, try)
	}
	for _, try := range tries {
		<-try.Done()
	}
}

func (l *link) close(grace time.Duration) {
	if l != nil {
		l.end()
		l.workers.Wait(grace)
	}
}

// sessionSince returns the session that has lasted from m until now, or nil if there is none or it is silent.
func (l *link) sessionSince(m journal.Moment, now clock.Time) *session {
	if l != nil {
		if s := l.session.Load(); s != nil && s.began <= m && s.trusted(now) {
			return s
		}
	}
	return nil
}

func (l *link) listen(life context.Context, c *channel, tried func()) {
	down := false
	pause := func() time.Duration { return relinkAfter + time.Duration(c.backoff.Load()) }
	receive := func(message string) { l.receive(c, message) }
	alive := func() {
		l.noteLife(c, clock.Now())
		tried()
		if down {
			down = false
			c.backoff.Store(0)
			c.outbox.sendSoon()
			c.events.Logger().Info("near tier is back")
		}
	}
	for again := true; again; again = clock.Sleep(life, pause()) {
		err := c.guard.Subscribe(life, c.name, receive, alive)
		l.noteLife(c, clock.LongAgo)
		tried()
		if down {
			c.backoff.Store(int64(min(pause()*3/2, maxRelinkAfter) - relinkAfter))
		} else if life.Err() == nil {
			down = true
			c.events.Logger().Warn("near tier is off until its subscription is back", "error", err)
		}
	}
}

// noteLife takes the last sign that c's messages arrive, or LongAgo once some may have been lost.
func (l *link) noteLife(c *channel, at clock.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.heard[c] = at
	for _, other := range l.heard {
		at = min(at, other)
	}
	s := l.session.Load()
	if at == clock.LongAgo {
		l.session.Store(nil)
		if s != nil {
			s.trustedUntil.Store(int64(clock.LongAgo))
		}
		return
	}
	if s == nil {
		s = &session{began: l.journal.Tick()}
	}
	s.heard.Store(int64(at))
	s.trustedUntil.Store(int64(at.Add(trustFor)))
	l.session.Store(s)
}

// channelOf returns the channel for n, which has keys or tags but not both, or nil if nobody is to hear of it.
func (l *link) channelOf(n notice) *channel {
	switch {
	case l == nil, n.empty():
		return nil
	case !n.all && n.evictions[0].ofTag:
		return l.tags
	}
	return l.keys
}

func (l *link) receive(c *channel, message string) {
	n, from := decodeNotice(message)
	if !from.concerns(c.self) {
		return
	}
	if n.all {
		l.journal.NoteClear()
		c.guard.Cleared()
	}
	for _, e := range n.evictions {
		if e.ofTag {
			l.journal.NoteTag(e.name, max(e.change, journal.Marked))
		} else {
			l.journal.Note(e.name, e.change)
		}
	}
}
