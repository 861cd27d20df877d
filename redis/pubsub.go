package redis

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/url"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cached/cached/internal/clock"
)

const (
	heartbeatEvery = 200 * time.Millisecond
	maxSilence     = time.Second
)

var errSilent = errors.New("the subscription went silent")

// channelName puts channel in braces, so that it and its heartbeat channels live on one server.
func channelName(channel string) string { return "cached:{" + url.QueryEscape(channel) + "}" }

// Publish implements [backend.Broadcaster].
func (b *Backend) Publish(ctx context.Context, channel, message string) error {
	_, err := call(ctx, b, func() (bool, error) { return true, b.publish(ctx, channelName(channel), message) })
	return err
}

// publish goes to the server where the subscribers are, because a Cluster's bus drops messages unseen.
func (b *Backend) publish(ctx context.Context, name, message string) error {
	node, err := b.node(ctx, name)
	if err != nil {
		return err
	}
	return node.Publish(ctx, name, message).Err()
}

// Subscribe implements [backend.Broadcaster].
//
// It proves the link by publishing to itself the way that writers publish. A
// PING would be answered just as well by a master that has been replaced.
func (b *Backend) Subscribe(ctx context.Context, channel string, receive func(message string), alive func()) error {
	name := channelName(channel)
	echo := name + ":" + rand.Text()
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	silence := time.AfterFunc(maxSilence, func() { cancel(errSilent) })
	defer silence.Stop()

	// go-redis blocks where it cannot be interrupted, so it runs apart, and this
	// lock keeps it from calling back once Subscribe has returned.
	var mu sync.Mutex
	go func() {
		cancel(b.listen(ctx, name, echo, func(m *redis.Message) {
			mu.Lock()
			defer mu.Unlock()
			switch {
			case ctx.Err() != nil:
			case m.Channel == echo:
				silence.Reset(maxSilence)
				alive()
			default:
				receive(m.Payload)
			}
		}))
	}()
	<-ctx.Done()
	mu.Lock()
	defer mu.Unlock()
	return b.failed(fmt.Errorf("subscribe: %w", context.Cause(ctx)))
}

// listen delivers messages until the first error. It reads them itself, because
// PubSub.Channel hides a reconnect and the messages lost in it.
func (b *Backend) listen(ctx context.Context, name, echo string, deliver func(*redis.Message)) error {
	node, err := b.node(ctx, name)
	if err != nil {
		return err
	}
	sub := node.Subscribe(ctx)
	context.AfterFunc(ctx, func() { _ = sub.Close() }) // It fails only if the link is gone already.
	if err := sub.Subscribe(ctx, name, echo); err != nil {
		return err
	}
	for beating := false; ; {
		received, err := sub.Receive(ctx)
		if err != nil {
			return err
		}
		switch m := received.(type) {
		case *redis.Message:
			deliver(m)
		case *redis.Subscription:
			if beating {
				return errors.New("the client reconnected")
			}
			if beating = m.Count == 2; beating {
				go b.beat(ctx, echo)
			}
		}
	}
}

func (b *Backend) beat(ctx context.Context, echo string) {
	for beating := true; beating; beating = clock.Sleep(ctx, heartbeatEvery) {
		_ = b.publish(ctx, echo, "") // A failure shows as silence.
	}
}
