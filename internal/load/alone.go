package load

import (
	"cmp"
	"context"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/store"
)

// Alone runs a producer that nobody shares and that ends with ctx, and stores nothing.
// It returns the result, and the change that would store it, whose Err says why that cannot be.
func (e *Engine) Alone(ctx context.Context, key journal.Watch, req *Request) (Result, store.Change) {
	c := e.newCaller(ctx, clock.Now(), req, Miss{Key: key})
	j, w := c.newJob(), &c.waiters[0]
	j.alone = true
	defer context.AfterFunc(e.life, func() { j.abort(fault.ErrClosed) })()

	// Its line is in a shard of its own, where no other caller or write can find it.
	w.shard = &shard{}
	w.shard.mu.Lock()
	l := w.shard.lineLocked(e, key.Name())
	l.urgent = c.parent != nil
	w.flight, w.active = l.openFlight(), true
	r := w.flight.newRun(w, w.Miss)
	added := j.add(r) > 0
	w.shard.mu.Unlock()
	change := store.Removal(key, journal.Removed)
	if !added {
		return Failure(e.named(fault.ErrClosed)), change
	}

	c.pending.Store(2)
	j.start()
	c.await()
	j.abort(context.Canceled)
	if p := &r.product; w.result.Err == nil {
		change.Err = cmp.Or(p.refusal, p.tagErr)
		if !p.settings.NoStore && !w.result.earlyOnly {
			change.Entry = p.entry
		}
	}
	return w.result, change
}
