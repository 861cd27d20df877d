package sim

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/cached/cached"
)

// settle lets the faults and the cache's background work end, and checks the fleet that is left.
func (w *world) settle() {
	w.settling.Store(true)
	w.awaitProducers()
	if !w.faults.exist() {
		w.checkClaims()
	}
	// These reads show a write that was lost, before its value expires and hides that.
	for end := max(w.now(), w.faults.end()) + sweptWithin + time.Second; w.now() < end; {
		w.peek()
		time.Sleep(2 * time.Second)
	}
	w.peek()
	time.Sleep(watchedFor + time.Second)
	w.checkClaims()
	for _, key := range w.keys {
		w.checkHits(key)
	}
	w.checkRecovery()
	w.checkKeys()
	time.Sleep(time.Second)
	w.checkJournals()
}

func (w *world) open() []*instance {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(w.fleet), func(in *instance) bool { return w.closedAt(in.id) <= w.now() })
}

func (w *world) peek() {
	for _, in := range w.open() {
		in.do(context.Background(), dice{}, in.newCall(getMany, w.keys...))
	}
}

// checkHits checks that each instance comes to get key as a fresh hit, if such an answer is kept.
func (w *world) checkHits(key string) {
	for _, in := range w.open() {
		if !in.comesToHit(key) {
			w.report(progress, "a key never became a hit", key, w.now(), "on instance %d", in.id)
		}
	}
}

func (in *instance) comesToHit(key string) bool {
	for range 4 {
		c := in.newCall(getOrElseInfo, key)
		in.do(context.Background(), dice{}, c)
		forgotten := errors.Is(c.err, cached.ErrNotFound) && in.opts.NotFoundFor == 0
		if c.source == cached.Fresh || forgotten || in.backend == noBackend {
			return true
		}
		time.Sleep(40 * ms)
	}
	return false
}

// checkRecovery checks that one more change of a row reaches every instance that shares the backend.
func (w *world) checkRecovery() {
	d := newDice(w.seed, 0, 0, "recovery")
	key := pick(d, w.keys...)
	writer := pick(d, w.open()...)
	time.Sleep(100 * ms)
	writer.do(context.Background(), d, writer.newCall(unset, key))
	time.Sleep(100 * ms)
	begin := w.now()
	w.checkHits(key)
	mayKeepCopies := w.opts.Near.MaxEntries > 0 && w.backend != likeRedis
	id, deleted := w.origin.read(key)
	w.mu.Lock()
	reads := slices.Clone(w.reads)
	w.mu.Unlock()
	for _, r := range reads {
		told := r.By == writer.id || (!w.backend.apart() && !mayKeepCopies)
		current := versionOf(r.Value) == versionOf(id) || (deleted && r.Value == "")
		if r.Begin >= begin && told && !current {
			w.report(progress, "a settled fleet did not serve the origin's row", key, r.End, "%v got %q", r, r.Value)
		}
	}
}
