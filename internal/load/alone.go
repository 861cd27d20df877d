package load

import (
	"cmp"
	"context"
	"strings"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/store"
)

// Alone runs a producer that nobody shares and that ends with ctx, and stores
// nothing. It returns the result, and the change that would store it, whose Err says why that cannot be.
func (e *Engine[V]) Alone(ctx context.Context, key string, req *Request[V]) (Result[V], store.Change[V]) {
	c := e.newCaller(ctx, clock.Now(), req)
	c.waiters = c.first[:]
	w := &c.first[0]
	// Its flight is in a shard of its own, where no other caller or write can find it.
	f := &flight[V]{engine: e, shard: &shard[V]{slots: map[string]slot[V]{}}, key: strings.Clone(key)}
	j := c.newJob(c.deadline)
	c.own, f.nested = j, c.nested()
	j.fleet, w.caller, w.shard, w.flight, w.active = solo[V]{}, c, f.shard, f, true
	j.alone, j.disposable = true, true
	c.pending.Store(2)
	f.start(j.add, w, Miss[V]{Mark: Mark{since: e.invalidations.last.Load()}})
	j.start()
	defer context.AfterFunc(e.life, func() { j.end(fault.ErrClosed) })()
	c.await()
	j.end(context.Canceled)
	change := store.Change[V]{Key: f.key}
	if r := &j.first; w.result.Err == nil {
		if change.Err = cmp.Or(r.refusal, r.tagErr); r.storable {
			change.Entry = r.entry
		}
		if r.tagErr != nil {
			change.Mode = store.Local
		}
	}
	return w.result, change
}
