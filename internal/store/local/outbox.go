package local

import (
	"context"
	"sync"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/journal"
)

// maxOwed bounds, in bytes, the evictions that wait to be sent. Past it, they become one of everything.
const maxOwed = 16 << 20

// outbox has the evictions that could not be sent at once.
type outbox struct {
	wake chan struct{}

	mu      sync.Mutex
	owed    [journal.Removed + 1]notice // by change
	size    int
	failing bool // the last one failed, so writers leave theirs here without trying
}

func (o *outbox) add(n notice) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, names := range [][]string{n.Keys, n.Tags} {
		for _, name := range names {
			o.size += len(name) + 16
		}
	}
	if n.All || o.owed[journal.Removed].All || o.size > maxOwed {
		clear(o.owed[:])
		o.owed[journal.Removed] = everything
		return
	}
	owed := &o.owed[n.Change]
	owed.Change = n.Change
	owed.Keys = append(owed.Keys, n.Keys...)
	owed.Tags = append(owed.Tags, n.Tags...)
}

func (o *outbox) take() [journal.Removed + 1]notice {
	o.mu.Lock()
	defer o.mu.Unlock()
	owed := o.owed
	clear(o.owed[:])
	o.size = 0
	return owed
}

func (o *outbox) sendSoon() {
	select {
	case o.wake <- struct{}{}:
	default:
	}
}

// announce tells the others of a write: now if it can, and otherwise later.
func (l *link) announce(ctx context.Context, n notice, timeout time.Duration) {
	if l == nil || n.empty() {
		return
	}
	l.outbox.mu.Lock()
	failing := l.outbox.failing
	l.outbox.mu.Unlock()
	if failing || !l.publish(ctx, n, timeout) {
		l.owe(n)
	}
}

// owe has n sent a little later, and again until that works.
func (l *link) owe(n notice) {
	if l != nil && !n.empty() {
		l.outbox.add(n)
		l.outbox.sendSoon()
	}
}

// keepSending backs off with the subscription: a server that refuses one mostly refuses both.
func (l *link) keepSending(life context.Context) {
	var retry <-chan time.Time
	for {
		select {
		case <-l.outbox.wake:
		case <-retry:
		case <-life.Done():
		}
		if !clock.Sleep(life, relinkAfter) {
			l.sendOwed(context.WithoutCancel(life))
			return
		}
		retry = nil
		if !l.sendOwed(life) {
			retry = time.After(time.Duration(l.backoff.Load()))
		}
	}
}

func (l *link) sendOwed(ctx context.Context) (sent bool) {
	sent = true
	for _, n := range l.outbox.take() {
		if n.empty() {
			continue
		}
		sent = sent && l.publish(ctx, n, trustFor)
		if !sent {
			l.outbox.add(n)
		}
	}
	return sent
}

func (l *link) publish(ctx context.Context, n notice, timeout time.Duration) bool {
	start := l.events.Start()
	var err error
	for _, message := range n.encode(l.self) {
		if err = l.guard.Publish(ctx, l.events.Cache(), message, timeout); err != nil {
			l.events.Swallowed(ctx, "near eviction", "", start, err)
			break
		}
	}
	l.outbox.mu.Lock()
	defer l.outbox.mu.Unlock()
	l.outbox.failing = err != nil && ctx.Err() == nil
	return err == nil
}
