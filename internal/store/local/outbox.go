package local

import (
	"cmp"
	"context"
	"runtime"
	"sync"
	"time"
)

// maxOwed bounds, in bytes, the evictions that wait to be sent. Past it, they become one of everything.
const maxOwed = 16 << 20

// outbox has the evictions that have yet to be sent. One goroutine sends
// them in rounds, so those of simultaneous writes share a message.
type outbox struct {
	now, soon chan struct{} // each asks for a round: at once, or after relinkAfter

	mu      sync.Mutex
	owed    notice
	size    int
	tried   chan struct{} // closed after the round that takes what is owed now; nil if nobody waits for that
	failing bool          // the last round failed, so writers leave theirs here without waiting
}

func (o *outbox) init() {
	o.now = make(chan struct{}, 1)
	o.soon = make(chan struct{}, 1)
}

func (o *outbox) add(n notice) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.addLocked(n)
}

// addNow is add, and asks for a round. The channel is closed after that, and is nil while rounds fail.
func (o *outbox) addNow(n notice) <-chan struct{} {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.addLocked(n)
	if o.failing {
		signal(o.soon)
		return nil
	}
	if o.tried == nil {
		o.tried = make(chan struct{})
		signal(o.now)
	}
	return o.tried
}

func (o *outbox) addLocked(n notice) {
	for _, e := range n.evictions {
		o.size += len(e.name) + 24
	}
	if n.all || o.owed.all || o.size > maxOwed {
		o.owed = everything
		return
	}
	o.owed.evictions = append(o.owed.evictions, n.evictions...)
}

func (o *outbox) take() (owed notice, tried chan struct{}) {
	o.mu.Lock()
	defer o.mu.Unlock()
	owed, tried = o.owed, o.tried
	o.owed = notice{}
	o.size = 0
	o.tried = nil
	return owed, tried
}

func (o *outbox) sendSoon() { signal(o.soon) }

func signal(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}

// announce tells the others of a write. It waits for that, within timeout, unless the
// write only stored a load's result: the copies that this outdates are no more wrong than they were.
func (l *link) announce(ctx context.Context, n notice, timeout time.Duration) {
	c := l.channelOf(n)
	if c == nil {
		return
	}
	tried := c.outbox.addNow(n)
	if tried == nil || n.onlyLoads() {
		return
	}
	limit := time.NewTimer(cmp.Or(timeout, trustFor))
	defer limit.Stop()
	select {
	case <-tried:
	case <-limit.C:
	case <-ctx.Done():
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
	var soon, retry <-chan time.Time
	for {
		select {
		case <-c.outbox.soon:
			if soon == nil {
				soon = time.After(relinkAfter)
			}
			continue
		case <-c.outbox.now:
		case <-soon:
		case <-retry:
		case <-life.Done():
			c.sendOwed(context.WithoutCancel(life))
			return
		}
		soon = nil
		runtime.Gosched() // Writers that are ready to run get into this round.
		switch {
		case c.sendOwed(life):
			retry = nil
		case c.subscribed:
			retry = time.After(relinkAfter + time.Duration(c.backoff.Load()))
		default:
			retry = time.After(trustFor)
		}
	}
}

// sendOwed is one round.
func (c *channel) sendOwed(ctx context.Context) (sent bool) {
	owed, tried := c.outbox.take()
	sent = owed.empty() || c.publish(ctx, owed)
	if !sent {
		c.outbox.add(owed)
	}
	c.outbox.mu.Lock()
	c.outbox.failing = !sent
	c.outbox.mu.Unlock()
	if tried != nil {
		close(tried)
	}
	return sent
}

func (c *channel) publish(ctx context.Context, n notice) bool {
	start := c.events.Start()
	for _, message := range n.encode(c.self) {
		if err := c.guard.Publish(ctx, c.name, message, trustFor); err != nil {
			c.events.Swallowed(ctx, "near eviction", "", start, err)
			return false
		}
	}
	return true
}
