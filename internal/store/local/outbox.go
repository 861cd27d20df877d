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
	c := l.channelOf(n)
	if c == nil {
		return
	}
	c.outbox.mu.Lock()
	failing := c.outbox.failing
	c.outbox.mu.Unlock()
	if failing || !c.publish(ctx, n, timeout) {
		l.owe(n)
	}
}

// owe has n sent a little later, and again until that works.
func (l *link) owe(n notice) {
	if c := l.channelOf(n); c != nil {
		c.outbox.add(n)
		c.outbox.sendSoon()
	}
}

// keepSending backs off with the subscription: a server that refuses one mostly refuses both.
func (c *channel) keepSending(life context.Context) {
	var retry <-chan time.Time
	for {
		select {
		case <-c.outbox.wake:
		case <-retry:
		case <-life.Done():
		}
		if !clock.Sleep(life, relinkAfter) {
			c.sendOwed(context.WithoutCancel(life))
			return
		}
		switch {
		case c.sendOwed(life):
			retry = nil
		case c.subscribed:
			retry = time.After(time.Duration(c.backoff.Load()))
		default:
			retry = time.After(trustFor)
		}
	}
}

func (c *channel) sendOwed(ctx context.Context) (sent bool) {
	sent = true
	for _, n := range c.outbox.take() {
		if n.empty() {
			continue
		}
		sent = sent && c.publish(ctx, n, trustFor)
		if !sent {
			c.outbox.add(n)
		}
	}
	return sent
}

func (c *channel) publish(ctx context.Context, n notice, timeout time.Duration) bool {
	start := c.events.Start()
	var err error
	for _, message := range n.encode(c.self) {
		if err = c.guard.Publish(ctx, c.name, message, timeout); err != nil {
			c.events.Swallowed(ctx, "near eviction", "", start, err)
			break
		}
	}
	c.outbox.mu.Lock()
	defer c.outbox.mu.Unlock()
	c.outbox.failing = err != nil && ctx.Err() == nil
	return err == nil
}
