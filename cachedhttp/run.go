package cachedhttp

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"runtime"
	"sync"
	"time"

	"github.com/cached/cached"
)

// runs stores nothing, and only shares loads. A nil response is one that cannot be shared.
type runs = cached.Cache[*response]

func newRuns(maxWaiters int) *runs {
	c, err := cached.New[*response]("http", cached.Options{Hold: cached.Hold{Max: maxWaiters}, Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		panic(err) // Every Hold.Max is valid.
	}
	return c
}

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

// offer is the producer's side. It returns the turn once that has been taken and published, or nil if the request has ended.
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

// join returns this request's turn, or else the outcome of another's. Requests
// with the same outcomes share a run of key even if it is over before they join.
func (m *merger) join(ctx context.Context, key string, outcomes *sync.Map) (*turn, *response, error) {
	var (
		shared *response
		err    = errLeft
		relay  = newRelay()
	)
	produce := func(wanted context.Context) (*response, error) {
		if outcome, ok := outcomes.Load(key); ok {
			earlier, _ := outcome.(*response)
			return earlier, nil
		}
		taken, outcome := relay.offer(wanted)
		if taken == nil {
			return nil, errLeft
		}
		outcomes.Store(key, outcome)
		return outcome, nil
	}
	own := relay.await(func() {
		for errors.Is(err, errLeft) {
			shared, err = m.runs.GetOrElse(ctx, key, produce)
		}
	})
	if own != nil {
		return own, nil, nil
	}
	return nil, shared, err
}

// lead runs the handler for r and for those who wait.
func (m *merger) lead(w http.ResponseWriter, r *http.Request, t *turn) {
	defer runtime.KeepAlive(m) // The key may hold the handler's address, which no other may take meanwhile.
	defer t.publish(nil)       // An outer ResponseWriter may panic too.

	defer catchUp(r.Context())
	ctx, release := outlast(r.Context(), r.Context(), t.wanted)
	framework := m.oneRouter || isFramework(w)
	if !framework { // It keeps the inner request, for its error pages and its outer middleware.
		defer release()
	}
	inner := r.WithContext(ctx)
	newRecorder(w, w, inner, m.maxBuffer, t.publish).record(m.next, framework)
	r.Pattern = inner.Pattern
}

// catchUp waits for the end of a request whose deadline has passed. The handler's context has a timer of
// its own, and if that is first, timeout middleware would take the response that it has cut short for whole.
func catchUp(request context.Context) {
	if deadline, ok := request.Deadline(); ok && !time.Now().Before(deadline) {
		<-request.Done()
	}
}

// outlast returns a context with the values of one context and the deadline of request,
// which is cancelled only once both request and wanted are.
func outlast(values, request, wanted context.Context) (_ context.Context, release func()) {
	ctx, cancel := context.WithoutCancel(values), context.CancelFunc(nil)
	if deadline, ok := request.Deadline(); ok {
		ctx, cancel = context.WithDeadline(ctx, deadline)
	} else {
		ctx, cancel = context.WithCancel(ctx)
	}
	stop := context.AfterFunc(request, func() {
		if !errors.Is(request.Err(), context.DeadlineExceeded) {
			context.AfterFunc(wanted, cancel)
		}
	})
	return ctx, func() { stop(); cancel() }
}
