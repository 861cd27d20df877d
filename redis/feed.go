package redis

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cached/cached/internal/clock"
)

const (
	heartbeatEvery = 200 * time.Millisecond
	maxSilence     = time.Second
)

var (
	errSilent      = errors.New("the subscription went silent")
	errMoved       = errors.New("the channel has moved to another server")
	errBehind      = errors.New("the subscriber fell behind")
	errReconnected = errors.New("the client reconnected")
)

// feed is the connection that carries all subscriptions to one server. It ends at its first fault.
//
// It proves itself by publishing to itself the way that writers publish: a PING would be
// answered just as well by a master that has been replaced. But a Cluster sends each PUBLISH
// to every node, so there it pings, and the client's map of the slots tells of a new master.
type feed struct {
	pool  *pool
	node  redis.UniversalClient
	sub   *redis.PubSub
	joins chan *subscriber
	ctx   context.Context
	end   context.CancelCauseFunc

	// Only run and what it calls use these.
	silence     *time.Timer
	awaited     []func(refusal error)    // what to do with each reply that is due, in order
	subscribers map[string][]*subscriber // by channel, once the server has confirmed them
	joining     map[string]int           // by channel, how many it has yet to confirm
	pings       bool
	proven      bool   // a heartbeat has arrived
	echo        string // the channel of the heartbeats
	era         int64  // of its connection
}

// reply is a message, or the server's answer to a command.
type reply struct {
	message *redis.Message
	refusal error
}

func startFeed(p *pool, node redis.UniversalClient) *feed {
	f := &feed{
		pool:        p,
		node:        node,
		joins:       make(chan *subscriber),
		subscribers: map[string][]*subscriber{},
		joining:     map[string]int{},
	}
	_, f.pings = p.client.(*redis.ClusterClient)
	f.era = p.demotion.updateEra()
	f.ctx, f.end = context.WithCancelCause(context.Background())
	f.sub = node.Subscribe(f.ctx)
	// go-redis blocks where it cannot be interrupted, so these run apart.
	f.silence = time.AfterFunc(maxSilence, func() { f.end(errSilent) })
	context.AfterFunc(f.ctx, func() { _ = f.sub.Close() }) // It fails only if the connection is gone already.
	go f.run()
	return f
}

func (f *feed) run() {
	defer f.silence.Stop()
	ticker := time.NewTicker(heartbeatEvery)
	defer ticker.Stop()
	replies := make(chan reply)
	go f.read(replies)
	for f.ctx.Err() == nil {
		select {
		case s := <-f.joins:
			f.join(s)
		case r := <-replies:
			f.dispatch(r)
		case <-ticker.C:
			f.prune()
			f.ping()
		case <-f.ctx.Done():
		}
	}
}

// read does not use PubSub.Channel, which hides a reconnect and the messages lost in it.
func (f *feed) read(replies chan<- reply) {
	for confirmed := false; ; {
		received, err := f.sub.Receive(f.ctx)
		// An error before the first confirmation may be the handshake's, which answers no command of ours.
		answersCommand := isReply(err) && (confirmed || redis.HasErrorPrefix(err, "NOPERM"))
		if err != nil && !answersCommand {
			f.end(err)
			return
		}
		confirmed = confirmed || err == nil
		message, _ := received.(*redis.Message)
		select {
		case replies <- reply{message, err}:
		case <-f.ctx.Done():
			return
		}
	}
}

func (f *feed) dispatch(r reply) {
	switch {
	case r.message == nil && len(f.awaited) == 0:
		f.end(cmp.Or(r.refusal, errReconnected)) // It subscribes again by itself.
	case r.message == nil:
		handle := f.awaited[0]
		f.awaited = f.awaited[1:]
		handle(r.refusal)
	case r.message.Channel == f.echo:
		f.alive()
	default:
		for _, s := range f.subscribers[r.message.Channel] {
			deliver(s, r.message)
		}
	}
}

// await takes the outcome of sending a command, and has handle called with its reply.
func (f *feed) await(sendErr error, handle func(refusal error)) {
	if sendErr != nil {
		f.end(sendErr)
	}
	f.awaited = append(f.awaited, handle)
}

// join subscribes even to a channel that the feed has already, to learn from when s misses nothing.
func (f *feed) join(s *subscriber) {
	f.joining[s.channel]++
	f.await(f.sub.Subscribe(f.ctx, s.channel), func(refusal error) {
		f.joining[s.channel]--
		if f.joining[s.channel] == 0 {
			delete(f.joining, s.channel)
		}
		if refusal != nil {
			s.end(refusal)
			return
		}
		f.subscribers[s.channel] = append(f.subscribers[s.channel], s)
		switch {
		case f.proven:
			deliver(s, nil)
		case f.pings:
			f.alive()
		case f.echo == "":
			f.startEcho(s.channel)
		}
	})
}

// startEcho names the heartbeats' channel after one that this user may use.
func (f *feed) startEcho(channel string) {
	echo := channel + ":" + rand.Text()
	f.echo = echo
	f.await(f.sub.Subscribe(f.ctx, echo), func(refusal error) {
		if refusal != nil {
			f.end(refusal)
			return
		}
		go func() {
			for beating := true; beating; beating = clock.Sleep(f.ctx, heartbeatEvery) {
				// Any other failure shows as silence.
				if err := f.node.Publish(f.ctx, echo, "").Err(); redis.HasErrorPrefix(err, "NOPERM") {
					f.end(err)
				}
			}
		}()
	})
}

// ping takes a refusal for as good a proof as a PONG: it too comes after the messages before it.
func (f *feed) ping() {
	if f.pings && f.proven {
		f.await(f.sub.Ping(f.ctx), func(error) { f.alive() })
	}
}

func (f *feed) alive() {
	f.proven = true
	f.silence.Reset(maxSilence)
	for _, subscribers := range f.subscribers {
		for _, s := range subscribers {
			deliver(s, nil)
		}
	}
}

// prune ends the subscribers whose channel has moved, and forgets those that have ended.
func (f *feed) prune() {
	if f.pool.demotion.updateEra() != f.era {
		f.end(errMoved) // A replica passes on its master's messages, but late.
	}
	for channel, subscribers := range f.subscribers {
		if node, err := f.pool.node(ended, channel); err != nil || nodeID(node) != nodeID(f.node) {
			for _, s := range subscribers {
				s.end(cmp.Or(err, errMoved))
			}
		}
		f.subscribers[channel] = slices.DeleteFunc(subscribers, func(s *subscriber) bool { return s.ctx.Err() != nil })
		if len(f.subscribers[channel]) == 0 && f.joining[channel] == 0 {
			delete(f.subscribers, channel)
			f.await(f.sub.Unsubscribe(f.ctx, channel), func(error) {}) // If it is refused, the messages go to nobody.
		}
	}
}

// deliver waits a little for a subscriber that is behind, and then ends it for the others' sake.
func deliver(s *subscriber, m *redis.Message) {
	select {
	case s.inbox <- m:
		return
	default:
	}
	select {
	case s.inbox <- m:
	case <-s.ctx.Done():
	case <-time.After(heartbeatEvery):
		s.end(errBehind)
	}
}
