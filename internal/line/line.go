// Package line lets a lone read run on its caller's goroutine.
//
// Neither client library can abandon a read, so a read usually runs in a goroutine
// of its own, and waking that one adds a third to a trip on a fast network. A line is
// a spare client for one read at a time, which is closed to abandon the read.
package line

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/detach"
)

// restFor is the pause after a read failed or was abandoned. It keeps callers
// who leave from causing a dial each, and leaves a sick server to the usual path.
const restFor = 10 * time.Second

// Line is a spare client of one server. A nil line is always busy.
type Line struct {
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

// New returns a line on the clients that open makes. Closing one must end its calls at once.
func New(open func() backend.Backend) *Line {
	l := &Line{open: open, restUntil: clock.LongAgo}
	l.life, l.end = context.WithCancel(context.Background())
	return l
}

// Take reserves the line for one Use, unless it is busy or at rest.
func (l *Line) Take() bool {
	if l == nil || !l.mu.TryLock() {
		return false
	}
	if l.life.Err() != nil || (l.client == nil && clock.Now() < l.restUntil) {
		l.mu.Unlock()
		return false
	}
	return true
}

// Use calls read with the line's client, and frees the line. The client fails at the deadline, or when ctx or other ends.
func (l *Line) Use(ctx, other context.Context, deadline clock.Time, read func(context.Context, backend.Backend) error) error {
	defer l.mu.Unlock()
	if l.client == nil {
		l.connect()
	}
	stop, stopOther := context.AfterFunc(ctx, l.cut), context.AfterFunc(other, l.cut)
	l.timer.Reset(deadline.Left())
	err := read(detach.Unwatched(l.ctx), l.client)
	if stopped := [...]bool{stop(), stopOther(), l.timer.Stop()}; err != nil || slices.Contains(stopped[:], false) {
		l.cut()
		l.client, l.restUntil = nil, clock.Now().Add(restFor)
	}
	return err
}

func (l *Line) connect() {
	client := l.open()
	l.ctx, l.cut = context.WithCancel(l.life)
	context.AfterFunc(l.ctx, func() { _ = client.Close() }) // Nobody is left to tell.
	l.client, l.timer = client, time.AfterFunc(time.Hour, l.cut)
}

// Close ends the line's read and its connection.
func (l *Line) Close() {
	if l != nil {
		l.end()
	}
}

// Offer is for a backend to embed. It gives a cache the lines, and users no new method.
type Offer struct {
	owner  backend.Backend
	lineOf func(key string) *Line
}

// NewOffer returns the offer of owner.
func NewOffer(owner backend.Backend, lineOf func(key string) *Line) Offer {
	return Offer{owner, lineOf}
}

func (o *Offer) offer() *Offer { return o }

// Of returns b's line to the server of key, or nil. A backend that wraps one
// with lines has none, so that it sees every call.
func Of(b backend.Backend, key string) *Line {
	if offering, ok := b.(interface{ offer() *Offer }); ok && offering.offer().owner == b {
		return offering.offer().lineOf(key)
	}
	return nil
}
