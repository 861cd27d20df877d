package load

import (
	"cmp"
	"context"
	"slices"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/store"
)

// Alone runs a producer that nobody shares and that ends with ctx, and stores nothing.
// It returns the result, and the change that would store it, whose Err says why that cannot be.
func (e *Engine) Alone(ctx context.Context, key journal.Watch, req *Request) (Result, store.Change) {
	own, release := e.untilClosed(ctx)
	defer release()
	req.sharing = alone
	c := e.newCaller(own, clock.Now(), req, Miss{Key: key})
	w := &c.waiters[0]
	c.wait()
	if c.own != nil {
		c.own.abort(context.Canceled)
	}

	change := store.Removal(key, journal.Removed)
	if w.result.Err != nil {
		if e.life.Err() != nil {
			return Failure(e.named(fault.ErrClosed)), change
		}
		return w.result, change
	}
	p := &c.own.seal()[0].product
	change.Err = cmp.Or(p.refusal, p.tagErr)
	if !p.settings.NoStore && !w.result.earlyOnly {
		change.Entry = p.entry
	}
	return w.result, change
}

// Shadow calls the caller's own producer for all of its keys, whatever was read,
// and returns the result of each. It stores those that the cache is due for.
func (e *Engine) Shadow(ctx context.Context, reads []Miss, req *Request) []Result {
	own, release := e.untilClosed(ctx)
	defer release()
	if outer := OuterOf(ctx); outer != nil && req.Gather == nil {
		if slices.ContainsFunc(reads, func(m Miss) bool { return outer.replaces(e, m.Key.Name()) }) {
			return slices.Repeat([]Result{Failure(e.named(errCycle))}, len(reads))
		}
	}
	req.sharing = shadow
	results := e.LoadMany(own, reads, req)
	for i := range results {
		if results[i].failed() && e.life.Err() != nil {
			results[i] = Failure(e.named(fault.ErrClosed))
		}
	}
	return results
}

// untilClosed returns ctx, ended by Close too. Close finds only the callers that share their loads.
func (e *Engine) untilClosed(ctx context.Context) (_ context.Context, release func()) {
	own, cancel := context.WithCancel(ctx)
	stop := context.AfterFunc(e.life, cancel)
	return own, func() {
		stop()
		cancel()
	}
}
