// Package limit bounds the producers that work at once.
//
// A producer that waits for a cache does no work at the origin, so it lends its place meanwhile. Only an
// urgent load, which some producer waits for, may borrow one. So nested loads never deadlock, the bound
// holds for them too, and the producers that have begun and not finished stay few. Only a producer whose
// own call gives up before its place is free again goes on without one.
package limit

import (
	"container/list"
	"sync"
)

// Limit is a number of places. A nil Limit has no bound.
type Limit struct {
	size int

	mu        sync.Mutex // guards these, and the fields of its permits
	held      int        // permits that are working, lent or returning
	working   int
	queue     list.List // of queued permits, oldest first
	urgent    list.List // those of them that are urgent
	returning list.List
}

// New returns a limit of size places, or nil if size is 0.
func New(size int) *Limit {
	if size == 0 {
		return nil
	}
	return &Limit{size: size}
}

// Full reports whether an ordinary load would have to wait.
func (l *Limit) Full() bool {
	if l == nil {
		return false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.held >= l.size
}

// HalfFull reports whether work that can be done without should leave the rest of the places alone.
func (l *Limit) HalfFull() bool {
	if l == nil {
		return false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return 2*l.held >= l.size
}

// state is where a permit is in its life. Release leads from each back to idle.
//
//	idle ──> queued ──> working ──> lent ──> returning
//	  └────────────────────┘ └──────────────────┘
type state uint8

const (
	idle state = iota
	queued
	working
	lent
	returning
)

// Permit is one producer's dealings with a limit. A nil Permit is always granted, and has nothing to lend.
type Permit struct {
	limit       *Limit
	state       state
	urgent      bool
	loans       int           // calls of Lend that have not been reclaimed
	place       *list.Element // in the queue, or among the returning
	urgentPlace *list.Element // among the urgent
	granted     chan struct{} // closed when it stops waiting
}

// NewPermit returns a permit that has no place yet.
func (l *Limit) NewPermit() *Permit {
	if l == nil {
		return nil
	}
	return &Permit{limit: l}
}

// TryAcquire takes a place if one is free, and reports whether p has one.
func (p *Permit) TryAcquire() bool {
	if p == nil {
		return true
	}
	l := p.limit
	l.mu.Lock()
	defer l.mu.Unlock()
	if p.state == idle && l.working < l.size && (l.held < l.size || p.urgent) {
		p.becomeLocked(working)
	}
	return p.state == working
}

// Acquire joins the queue. The channel is closed once p has a place.
func (p *Permit) Acquire() <-chan struct{} {
	p.limit.mu.Lock()
	defer p.limit.mu.Unlock()
	return p.waitLocked(queued)
}

// Hurry says that a producer waits for p's load. That keeps its turn in the queue, but may borrow a place.
func (p *Permit) Hurry() {
	if p == nil {
		return
	}
	l := p.limit
	l.mu.Lock()
	defer l.mu.Unlock()
	if p.state == queued && !p.urgent {
		p.urgentPlace = l.urgent.PushBack(p)
	}
	p.urgent = true
	l.grantLocked()
}

// Release gives up p's place, or its wait for one. It is idempotent.
func (p *Permit) Release() {
	if p == nil {
		return
	}
	p.limit.mu.Lock()
	defer p.limit.mu.Unlock()
	p.becomeLocked(idle)
	p.limit.grantLocked()
}

// Lend says that p's producer has begun to wait for a cache. Each call needs a Reclaim.
func (p *Permit) Lend() {
	p.limit.mu.Lock()
	defer p.limit.mu.Unlock()
	p.loans++
	if p.state == working || p.state == returning {
		p.becomeLocked(lent)
		p.limit.grantLocked()
	}
}

// Reclaim ends a loan. If that was the last, it waits for a place, ahead of all loads that have yet to start.
// If giveUp is closed first, the producer goes on without one until its turn comes.
func (p *Permit) Reclaim(giveUp <-chan struct{}) {
	p.limit.mu.Lock()
	p.loans--
	if p.loans > 0 || p.state != lent {
		p.limit.mu.Unlock()
		return
	}
	granted := p.waitLocked(returning)
	p.limit.mu.Unlock()
	select {
	case <-granted:
	case <-giveUp:
	}
}

func (p *Permit) waitLocked(as state) <-chan struct{} {
	p.becomeLocked(as)
	granted := p.granted
	p.limit.grantLocked()
	return granted
}

// grantLocked hands out the places that are free.
func (l *Limit) grantLocked() {
	for l.working < l.size {
		next := l.returning.Front()
		if next == nil && l.held < l.size {
			next = l.queue.Front()
		}
		if next == nil {
			next = l.urgent.Front()
		}
		if next == nil {
			return
		}
		next.Value.(*Permit).becomeLocked(working) //nolint:forcetypeassert // Nothing else is queued.
	}
}

// becomeLocked moves p to a state, and keeps the limit's counts and lists in step.
func (p *Permit) becomeLocked(next state) {
	l := p.limit
	switch p.state {
	case queued:
		l.queue.Remove(p.place)
		if p.urgent {
			l.urgent.Remove(p.urgentPlace)
		}
		close(p.granted)
	case returning:
		l.returning.Remove(p.place)
		close(p.granted)
	case working:
		l.working--
	case idle, lent:
	}
	if p.state >= working {
		l.held--
	}
	p.state = next
	if p.state >= working {
		l.held++
	}
	switch p.state {
	case queued:
		p.granted = make(chan struct{})
		p.place = l.queue.PushBack(p)
		if p.urgent {
			p.urgentPlace = l.urgent.PushBack(p)
		}
	case returning:
		p.granted = make(chan struct{})
		p.place = l.returning.PushBack(p)
	case working:
		l.working++
	case idle, lent:
	}
}
