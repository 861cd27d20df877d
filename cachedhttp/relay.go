package cachedhttp

import (
	"context"
	"errors"
	"sync"
)

// errLeft is the result of a run whose request ended before the run could start.
var errLeft = errors.New("the request has ended")

// turn is a request's duty to run the handler for those who wait.
type turn struct {
	wanted   context.Context // ends when nobody waits any more
	result   chan *response
	freed    <-chan struct{} // closed once the request's own wait is over
	once     sync.Once
	recorder *recorder // set before anything is published
}

// publish ends the wait of the others. Only the first call counts.
func (t *turn) publish(shared *response) {
	t.once.Do(func() {
		t.result <- shared
		<-t.freed // Free the key before the client hears, or its next request could get this response.
	})
}

// relay passes a turn from a producer to its request. The handler then runs on that
// request's own goroutine, where panics and the life of a ResponseWriter are as net/http has them.
type relay struct {
	turns chan *turn
	done  chan struct{} // closed once the request waits no more
}

func newRelay() relay { return relay{turns: make(chan *turn), done: make(chan struct{})} }

// offer is the producer's side.
// It returns the turn once that has been taken and published, or nil if the request has ended.
func (r relay) offer(wanted context.Context) (*turn, *response) {
	wanted, cancel := context.WithCancel(wanted)
	defer cancel()
	t := &turn{wanted: wanted, result: make(chan *response, 1), freed: r.done}
	select {
	case r.turns <- t:
		return t, <-t.result
	case <-r.done:
		return nil, nil
	}
}

// await is the request's side. It starts wait, and returns the turn, or nil if wait has returned first.
func (r relay) await(wait func()) *turn {
	go func() {
		defer close(r.done)
		wait()
	}()
	select {
	case t := <-r.turns:
		return t
	case <-r.done:
		return nil
	}
}
