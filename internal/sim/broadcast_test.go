package sim

import (
	"context"
	"io"
	"time"

	"github.com/cached/cached/internal/clock"
)

const (
	channelServer = 0
	heartbeat     = 200 * ms
)

// subscription is the messages that are on their way to one instance, in order.
type subscription struct {
	channel string
	arrived chan struct{} // has a token if the queue may have grown
	queue   []message     // guarded by the cluster's lock
}

type message struct {
	sent time.Duration
	text string
	beat bool
}

func (s *subscription) pushLocked(m message) {
	s.queue = append(s.queue, m)
	select {
	case s.arrived <- struct{}{}:
	default:
	}
}

func (c *conn) Publish(ctx context.Context, channel, text string) error {
	channel = c.bare(channel)
	return c.trip(ctx, channelServer, []string{channel}, func(request) {
		for s := range c.subscriptions {
			if s.channel == channel {
				s.pushLocked(message{sent: c.now(), text: text})
			}
		}
	})
}

func (c *conn) Subscribe(ctx context.Context, channel string, receive func(string), alive func()) error {
	channel = c.bare(channel)
	if err := c.trip(ctx, channelServer, []string{channel}, func(request) {}); err != nil {
		return err
	}
	s := &subscription{channel: channel, arrived: make(chan struct{}, 1)}
	c.mu.Lock()
	c.subscriptions[s] = true
	c.mu.Unlock()
	defer func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.subscriptions, s)
	}()
	alive()
	beats := time.NewTicker(heartbeat)
	defer beats.Stop()
	for {
		beat := false
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-s.arrived:
		case <-beats.C:
			beat = true
		}
		for _, m := range c.take(s, beat) {
			if err := c.deliver(ctx, m, receive, alive); err != nil {
				return err
			}
		}
	}
}

// take empties the queue. A heartbeat goes behind the messages, since it proves that they have arrived.
func (c *conn) take(s *subscription, beat bool) []message {
	c.mu.Lock()
	defer c.mu.Unlock()
	queue := s.queue
	s.queue = nil
	if beat {
		queue = append(queue, message{sent: c.now(), beat: true})
	}
	return queue
}

// deliver returns an error if m is lost: at once, or after a silence.
func (c *conn) deliver(ctx context.Context, m message, receive func(string), alive func()) error {
	d := newDice(c.seed, c.instance, m.sent, "message")
	delay := d.between(latency/10, latency)
	if m.beat {
		delay = 0
	}
	for _, f := range c.faults.of(c.instance).on(channelServer).ofNetwork().during(m.sent, m.sent) {
		switch {
		case f.kind == refused:
			return io.ErrUnexpectedEOF
		case f.kind == frozen && !f.empties && m.beat:
			return nil
		case f.kind != flaky, d.oneIn(10):
			clock.Sleep(ctx, pick(d, 0, d.between(ms, 3*time.Second)))
			return io.ErrUnexpectedEOF
		case d.oneIn(2):
			delay = d.between(latency, longestDelay)
		}
	}
	if left := m.sent + delay - c.now(); left > 0 && !clock.Sleep(ctx, left) {
		return ctx.Err()
	}
	if m.beat {
		alive()
	} else {
		receive(m.text)
	}
	return nil
}
