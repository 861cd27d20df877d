package local

import (
	"context"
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

// session is one subscription, which misses no eviction from its start to its end.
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
	guard   *guard.Guard
	events  *event.Recorder
	self    sender

	end     context.CancelFunc
	workers parallel.Group
	session atomic.Pointer[session] // nil while there is none
	backoff atomic.Int64            // what the subscription's failures in a row add to relinkAfter
	outbox  outbox
}

func startLink(j *journal.Journal, g *guard.Guard, events *event.Recorder) *link {
	life, end := context.WithCancel(context.Background())
	l := &link{journal: j, guard: g, events: events, self: sender{token.New(26), g.Database()}, end: end}
	l.outbox.wake = make(chan struct{}, 1)
	tried, done := context.WithTimeout(life, firstLinkWait)
	l.workers.Go(func() { l.listen(life, done) })
	l.workers.Go(func() { l.keepSending(life) })
	<-tried.Done()
	return l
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

func (l *link) listen(life context.Context, tried func()) {
	down := false
	pause := func() time.Duration { return relinkAfter + time.Duration(l.backoff.Load()) }
	alive := func() {
		l.heard()
		tried()
		if down {
			down = false
			l.backoff.Store(0)
			l.outbox.sendSoon()
			l.events.Logger().Info("near tier is back")
		}
	}
	for again := true; again; again = clock.Sleep(life, pause()) {
		err := l.guard.Subscribe(life, l.events.Cache(), l.receive, alive)
		if s := l.session.Swap(nil); s != nil {
			s.trustedUntil.Store(int64(clock.LongAgo))
		}
		tried()
		if down {
			l.backoff.Store(int64(min(pause()*3/2, maxRelinkAfter) - relinkAfter))
		} else if life.Err() == nil {
			down = true
			l.events.Logger().Warn("near tier is off until its subscription is back", "error", err)
		}
	}
}

func (l *link) heard() {
	s, now := l.session.Load(), clock.Now()
	if s == nil {
		s = &session{began: l.journal.Tick()}
	}
	s.heard.Store(int64(now))
	s.trustedUntil.Store(int64(now.Add(trustFor)))
	l.session.Store(s)
}

func (l *link) receive(message string) {
	n, from := decodeNotice(message)
	if !from.concerns(l.self) {
		return
	}
	if n.All {
		l.journal.NoteClear()
		l.guard.Cleared()
	}
	for _, tag := range n.Tags {
		l.journal.NoteTag(tag, max(n.Change, journal.Marked))
	}
	for _, key := range n.Keys {
		l.journal.Note(key, n.Change)
	}
}
