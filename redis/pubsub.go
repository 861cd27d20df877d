package redis

import (
	"context"
	"fmt"
	"net/url"
	"regexp"

	"github.com/redis/go-redis/v9"

	"github.com/cached/cached/internal/detach"
)

// inboxSize is how many messages a subscriber may fall behind before it holds up the others.
const inboxSize = 256

// prefixed matches the channel of a cache that has a prefix.
// A cache's bare name has no colon, and a group's has only the first two.
var prefixed = regexp.MustCompile(`(?s)^.+cached:\{[^{}:]+\}$`)

// channelName puts channel in braces, so that it and its heartbeat channels live on one server.
// One with a prefix has its braces already, and must keep the prefix in front for an ACL's pattern.
func channelName(channel string) string {
	if prefixed.MatchString(channel) {
		return channel
	}
	return "cached:{" + url.QueryEscape(channel) + "}"
}

// Publish implements [backend.Broadcaster].
func (b *Backend) Publish(ctx context.Context, channel, message string) error {
	_, err := call(ctx, b, func() (bool, error) {
		// It goes to the server where the subscribers are, because a Cluster's bus drops messages unseen.
		name := channelName(channel)
		node, err := b.node(ctx, name)
		if err != nil {
			return false, err
		}
		return true, node.Publish(ctx, name, message).Err()
	})
	return err
}

// subscriber is one call of Subscribe.
type subscriber struct {
	channel string
	inbox   chan *redis.Message // nil is a sign of life
	ctx     context.Context
	end     context.CancelCauseFunc
}

// Subscribe implements [backend.Broadcaster]. The subscriptions to one server share a connection.
func (b *Backend) Subscribe(ctx context.Context, channel string, receive func(message string), alive func()) error {
	s := &subscriber{channel: channelName(channel), inbox: make(chan *redis.Message, inboxSize)}
	s.ctx, s.end = context.WithCancelCause(ctx)
	defer s.end(nil)
	defer context.AfterFunc(b.life, func() { s.end(redis.ErrClosed) })()
	return b.failed(fmt.Errorf("subscribe: %w", b.listen(s, receive, alive)))
}

func (b *Backend) listen(s *subscriber, receive func(message string), alive func()) error {
	node, err := detach.Do(s.ctx, func() (redis.UniversalClient, error) { return b.node(s.ctx, s.channel) })
	if err != nil {
		return err
	}
	b.feeds.Retire(nodeID(node), func(f *feed) bool { return f.ctx.Err() != nil })
	f, release := b.feeds.Acquire(nodeID(node), func() *feed { return startFeed(b.pool, node) })
	defer func() {
		if release() {
			f.end(nil)
		}
	}()
	for joins := f.joins; s.ctx.Err() == nil && f.ctx.Err() == nil; {
		select {
		case joins <- s:
			joins = nil
		case m := <-s.inbox:
			if m == nil {
				alive()
			} else {
				receive(m.Payload)
			}
		case <-s.ctx.Done():
		case <-f.ctx.Done():
		}
	}
	s.end(context.Cause(f.ctx))
	return context.Cause(s.ctx)
}
