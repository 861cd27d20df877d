package sim

import (
	"context"
	"slices"
	"time"

	"github.com/cached/cached"
	"github.com/cached/cached/internal/history"
)

// This file has what TestNesting and TestOverload share. Their servers are
// healthy and their values outlive the test, so MaxLoads is the only obstacle.

// healthyScenario returns one instance, with no faults. The caller sets MaxLoads and LoadTimeout.
func healthyScenario(d dice, seed uint64) *scenario {
	s := &scenario{
		seed:      seed,
		instances: 1,
		backend:   pick(d, likeRedis, likeRedis, likeMemcached, sharedMemory),
		servers:   1 + d.IntN(3),
	}
	s.opts = cached.Options{
		Expire:     time.Hour,
		Timeout:    pick(d, 0, 100*ms),
		Tags:       pick(d, nil, nil, []string{"all"}),
		Lease:      pick(d, 0, 300*ms, 2*time.Second),
		Near:       pick(d, cached.Near{}, cached.Near{MaxEntries: 1000}),
		StandbyFor: pick(d, 0, 10*time.Second),
	}
	return s
}

// recordCall makes a call through do, and records it.
func (w *world) recordCall(c *call, do func() error) error {
	c.Span = history.Span{Begin: w.now(), End: history.Never}
	w.update(func() { w.calls = append(w.calls, c) })
	err := do()
	w.update(func() {
		c.End = w.now()
		c.err = err
	})
	return err
}

// recordRun calls a producer's body, and records that as a run.
func (w *world) recordRun(ctx context.Context, by int, keys []string, body func(*run) error) error {
	w.producing.Add(1)
	defer w.producing.Add(-1)
	r := &run{by: by, keys: keys, asked: w.now(), outcome: running, wantedUntil: history.Never}
	r.Span = history.Span{Begin: w.now(), End: history.Never}
	w.update(func() { w.runs = append(w.runs, r) })
	stop := context.AfterFunc(ctx, func() {
		w.update(func() { r.wantedUntil = min(r.wantedUntil, w.now()) })
	})
	defer stop()
	err := body(r)
	w.update(func() {
		r.End = w.now()
		r.wantedUntil = min(r.wantedUntil, r.End)
		r.outcome = answered
		if err != nil {
			r.outcome = cancelled
		}
	})
	return err
}

// batchFunc is a producer of many keys.
type batchFunc func(ctx context.Context, keys []string) (map[string]string, error)

// of returns it as the producer of one key.
func (f batchFunc) of(key string) cached.Producer[string] {
	return func(ctx context.Context) (string, error) {
		values, err := f(ctx, []string{key})
		return values[key], err
	}
}

// rowsOf returns the values of keys, in an origin that never changes.
func rowsOf(keys []string) map[string]string {
	values := map[string]string{}
	for _, key := range keys {
		values[key] = valueOf(key)
	}
	return values
}

func kindNamed(method string) callKind {
	return callKinds[slices.IndexFunc(callKinds, func(k callKind) bool { return k.method == method })]
}
