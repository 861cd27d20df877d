// Package spareclient lets a lone operation run on its caller's goroutine.
//
// Neither client library can abandon a call, so a call usually runs in a goroutine
// of its own, and waking that one adds a third to a trip on a fast network. A spare is
// a client for one call at a time, which is closed to abandon the call. What it has sent may still land.
package spareclient

import (
	"context"
	"sync"
	"time"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/detach"
)

// restFor is the pause after a call failed or was abandoned. It keeps callers
// who leave from causing a dial each, and leaves a sick server to the usual path.
const restFor = 10 * time.Second

// Client is a spare client of one server, beside its pool. A nil Client is always busy.
type Client struct {
	open func() backend.Backend
	life context.Context
	end  context.CancelFunc

	mu        sync.Mutex // held from Take to the end of Use
	client    backend.Backend
	ctx       context.Context // the client closes when it ends
	cut       context.CancelFunc
	timer     *time.Timer
	restUntil clock.Time
}

// New returns a spare on the clients that open makes. Closing one must end its calls at once.
func New(open func() backend.Backend) *Client {
	c := &Client{open: open, restUntil: clock.LongAgo}
	c.life, c.end = context.WithCancel(context.Background())
	return c
}

// Take reserves the spare for one Use, unless it is busy or at rest.
func (c *Client) Take() bool {
	if c == nil || !c.mu.TryLock() {
		return false
	}
	if c.life.Err() != nil || (c.client == nil && clock.Now() < c.restUntil) {
		c.mu.Unlock()
		return false
	}
	return true
}

// Use calls do with the spare's client, and frees the spare.
// The client fails at the deadline, or when ctx or other ends.
func (c *Client) Use(
	ctx, other context.Context, deadline clock.Time, do func(context.Context, backend.Backend) error,
) error {
	defer c.mu.Unlock()
	if c.client == nil {
		c.connect()
	}
	stop := context.AfterFunc(ctx, c.cut)
	stopOther := context.AfterFunc(other, c.cut)
	c.timer.Reset(deadline.Left())
	err := do(detach.Unwatched(c.ctx), c.client)
	ctxEnded := !stop()
	otherEnded := !stopOther()
	timedOut := !c.timer.Stop()
	if err != nil || ctxEnded || otherEnded || timedOut {
		c.cut()
		c.client = nil
		c.restUntil = clock.Now().Add(restFor)
	}
	return err
}

func (c *Client) connect() {
	client := c.open()
	c.ctx, c.cut = context.WithCancel(c.life)
	context.AfterFunc(c.ctx, func() { _ = client.Close() }) // Nobody is left to tell.
	c.client = client
	c.timer = time.AfterFunc(time.Hour, c.cut)
}

// Close ends the spare's call and its connection.
func (c *Client) Close() {
	if c != nil {
		c.end()
	}
}

// Offer is for a backend to embed. It gives a cache the spares, and users no new method.
type Offer struct {
	owner   backend.Backend
	spareOf func(key string) *Client
}

// NewOffer returns the offer of owner.
func NewOffer(owner backend.Backend, spareOf func(key string) *Client) Offer {
	return Offer{owner, spareOf}
}

func (o *Offer) offer() *Offer { return o }

// Of returns b's spare to the server of key, or nil. A backend that wraps one
// with spares has none, so that it sees every call.
func Of(b backend.Backend, key string) *Client {
	if offering, ok := b.(interface{ offer() *Offer }); ok && offering.offer().owner == b {
		return offering.offer().spareOf(key)
	}
	return nil
}
