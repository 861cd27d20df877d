package cached

import (
	"context"
	"crypto/rand"
	"net/url"
	"sync"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/crew"
	"github.com/cached/cached/internal/guard"
)

const (
	// trustFor is how long copies are served after the last sign that evictions arrive.
	trustFor = time.Second
	// relinkAfter is the pause before a subscription or an announcement is tried again.
	relinkAfter = 100 * time.Millisecond
	// firstLinkWait lets a new cache start with a working near tier, if its server is up.
	firstLinkWait = 100 * time.Millisecond
	// maxOwed bounds the evictions that wait to be announced. Past it, they become one of everything.
	maxOwed = 1024
)

// notice names the copies that a write has made obsolete.
type notice struct {
	Keys, Tags []string
	All        bool
}

func (n notice) empty() bool { return !n.All && len(n.Keys)+len(n.Tags) == 0 }

func (n notice) encode(sender string) string {
	values := url.Values{"from": {sender}, "key": n.Keys, "tag": n.Tags}
	if n.All || len(n.Keys)+len(n.Tags) > maxOwed {
		values = url.Values{"from": {sender}}
	}
	return values.Encode()
}

// decodeNotice takes a message that names nothing that it knows for one about everything.
func decodeNotice(message string) (n notice, sender string) {
	values, err := url.ParseQuery(message)
	n = notice{Keys: values["key"], Tags: values["tag"]}
	n.All = err != nil || n.empty()
	return n, values.Get("from")
}

// nearLink keeps the near tiers of a cache's instances in step. A nil link does nothing.
type nearLink struct {
	ledger *nearLedger
	guard  *guard.Guard
	events *events
	id     string

	mu      sync.Mutex
	owed    notice
	failing bool // the last announcement failed, so writers leave theirs to repay
	wake    chan struct{}
}

func startNearLink(life context.Context, ledger *nearLedger, g *guard.Guard, ev *events, workers *crew.Crew) *nearLink {
	l := &nearLink{ledger: ledger, guard: g, events: ev, id: rand.Text(), wake: make(chan struct{}, 1)}
	ledger.trustUntil(clock.LongAgo)
	tried, done := context.WithTimeout(life, firstLinkWait)
	workers.Go(func() { l.listen(life, done) })
	workers.Go(func() { l.keepRepaying(life) })
	<-tried.Done()
	return l
}

// listen applies the other instances' evictions, and trusts copies only while they arrive.
func (l *nearLink) listen(life context.Context, tried func()) {
	down := false
	receive := func(message string) {
		if n, sender := decodeNotice(message); sender != l.id {
			l.ledger.evict(n)
		}
	}
	alive := func() {
		l.ledger.trustUntil(clock.Now().Add(trustFor))
		tried()
		if down {
			down = false
			l.events.logger().Info("near tier is back")
		}
	}
	for again := true; again; again = clock.Sleep(life, relinkAfter) {
		err := l.guard.Subscribe(life, l.events.cache, receive, alive)
		l.ledger.trustUntil(clock.LongAgo)
		tried()
		if !down && life.Err() == nil {
			down = true
			l.events.logger().Warn("near tier is off until its subscription is back", "error", err)
		}
	}
}

// announce tells the others of a write: now if it can, and otherwise later.
func (l *nearLink) announce(ctx context.Context, n notice, op guard.Op) {
	if l == nil || n.empty() {
		return
	}
	l.mu.Lock()
	failing := l.failing
	l.mu.Unlock()
	if failing || !l.publish(ctx, n, op.Timeout) {
		l.owe(n)
	}
}

// owe has n announced a little later, and again until that works.
func (l *nearLink) owe(n notice) {
	if l == nil || n.empty() {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.owed = notice{append(l.owed.Keys, n.Keys...), append(l.owed.Tags, n.Tags...), l.owed.All || n.All}
	if l.owed.All || len(l.owed.Keys)+len(l.owed.Tags) > maxOwed {
		l.owed = notice{All: true}
	}
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

func (l *nearLink) keepRepaying(life context.Context) {
	for {
		select {
		case <-l.wake:
		case <-life.Done():
		}
		if !clock.Sleep(life, relinkAfter) {
			l.repay(context.WithoutCancel(life), closeGrace)
			return
		}
		l.repay(life, trustFor)
	}
}

func (l *nearLink) repay(ctx context.Context, timeout time.Duration) {
	l.mu.Lock()
	n := l.owed
	l.owed = notice{}
	l.mu.Unlock()
	// A write that timed out may have landed after this instance filled its own copy again.
	l.ledger.evict(n)
	if !n.empty() && !l.publish(ctx, n, timeout) {
		l.owe(n)
	}
}

func (l *nearLink) publish(ctx context.Context, n notice, timeout time.Duration) bool {
	start := l.events.start()
	err := l.guard.Publish(ctx, l.events.cache, n.encode(l.id), timeout)
	if err != nil {
		l.events.swallowed(ctx, "near eviction", "", start, err)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.failing = err != nil && ctx.Err() == nil
	return err == nil
}
