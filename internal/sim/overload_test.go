package sim

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/cached/cached"
	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/history"
)

const (
	// turns is how many queries each place must run to load every key.
	turns = 25
	// leastUse is the share of the places' time that goes to queries while most keys are
	// cold. A place is also held for the trips that read the key again and claim it.
	leastUse = 0.8
	// mostWaste is the share of the keys that producers begin whose work may be thrown away.
	mostWaste = 0.02
	// mostCold is the share of the keys that may stay cold, because each of their callers left before its turn.
	mostCold = 0.05
)

func TestOverload(t *testing.T) { explore(t, 40, newOverload) }

// overloadShape is what a seed of TestOverload picks, beside the options.
type overloadShape struct {
	Query    time.Duration // what a producer takes, on average
	Excess   int           // how many times the origin's capacity the callers ask for
	Patience time.Duration // of a caller's context
	BatchMax int           // if over 1, callers use a batch loader
}

// overload is a cold start. Callers ask for each key once a round, far faster than the origin can answer.
type overload struct {
	*world
	overloadShape
	ended time.Duration
	kept  int // the keys that the cache has in the end
}

func newOverload(seed uint64) (*world, story) {
	d := newDice(seed, 0, 0, "overload")
	s := healthyScenario(d, seed)
	if s.leased() {
		s.instances = 1 + d.IntN(2) // Without a lease, each would be right to load every key.
	}
	shape := overloadShape{Query: d.between(100*ms, 300*ms), Excess: 3 + d.IntN(3), BatchMax: pick(d, 1, 1, 2)}
	shape.Patience = pick(d, shape.Query/2, 3*shape.Query, patience)
	s.shape = shape
	s.opts.MaxLoads = 1 + d.IntN(4)
	s.opts.LoadTimeout = shape.Query * pick[time.Duration](d, 2, 5, 10) // The queue is longer than that.
	for i := range turns * s.instances * s.opts.MaxLoads * shape.BatchMax {
		s.keys = append(s.keys, fmt.Sprint("k", i))
	}
	s.length = 2 * turns * shape.Query
	o := &overload{world: newWorld(s), overloadShape: shape}
	return o.world, o
}

// ask is one way to load a key, on one instance.
type ask func(ctx context.Context, key string) (string, error)

func (o *overload) run() {
	defer o.closeBackend()
	var (
		caches []*cached.Cache[string]
		asks   []ask
	)
	for id := range o.instances {
		cache := must(cached.New[string](cacheName, o.optionsOf(id)))
		caches = append(caches, cache)
		asks = append(asks, o.askOf(id, cache))
	}
	d := newDice(o.seed, 0, 0, "callers")
	pause := turns * o.Query / time.Duration(o.Excess*len(o.keys))
	var callers sync.WaitGroup
	for last := false; !last; {
		last = o.now() >= o.length // That round shows whether the cache is warm.
		for _, i := range d.Perm(len(o.keys)) {
			time.Sleep(d.between(1, 2*pause))
			id := d.IntN(o.instances)
			callers.Go(func() { o.request(id, asks[id], o.keys[i]) })
		}
	}
	endWithin(&callers, patience) // The check finds a call that has not ended.
	o.awaitProducers()
	o.ended = o.now()
	o.kept = len(must(caches[0].GetMany(context.Background(), o.keys)))
	for _, cache := range caches {
		_ = cache.Close() // The servers are healthy.
	}
}

func (o *overload) askOf(id int, cache *cached.Cache[string]) ask {
	produce := func(ctx context.Context, keys []string) (map[string]string, error) {
		took := newDice(o.seed, id, o.now(), keys...).between(o.Query*3/4, o.Query*5/4)
		return rowsOf(keys), o.recordRun(ctx, id, keys, func(*run) error {
			clock.Sleep(ctx, took)
			return ctx.Err()
		})
	}
	if o.BatchMax > 1 {
		return cached.NewBatchLoader(cache, produce, cached.Batch{Max: o.BatchMax}).Load
	}
	return func(ctx context.Context, key string) (string, error) {
		return cache.GetOrElse(ctx, key, batchFunc(produce).of(key))
	}
}

func (o *overload) request(id int, load ask, key string) {
	ctx, cancel := context.WithTimeout(context.Background(), o.Patience)
	defer cancel()
	c := &call{callKind: callKind{method: "Load", role: loads}, by: id, keys: []string{key}}
	_ = o.recordCall(c, func() error { // The check has the error.
		_, err := load(ctx, key)
		return err
	})
}

func (o *overload) check() {
	o.checkMaxLoads()
	o.checkUse()
	o.checkWaste()
	o.checkWarm()
}

// checkUse looks at the time in which half the keys can be loaded. Until then, misses outrun the origin.
func (o *overload) checkUse() {
	half := turns * o.Query / 2
	var busy time.Duration
	for _, r := range o.runs {
		busy += min(r.End, half) - min(r.Begin, half)
	}
	if use := busy.Seconds() / half.Seconds() / float64(o.instances*o.opts.MaxLoads); use < leastUse {
		o.report(economy, "the origin's capacity was not used", "", half, "%.0f%% of it, until %v", 100*use, half)
	}
}

// checkWaste counts all work but one load of each key that the cache has:
// what was cancelled, what was not stored, and what was loaded twice.
func (o *overload) checkWaste() {
	begun := 0
	for _, r := range o.runs {
		begun += len(r.keys)
	}
	if wasted := begun - o.kept; float64(wasted) > mostWaste*float64(begun) {
		o.report(economy, "the origin's work was thrown away", "", o.ended, "%d of %d loads", wasted, begun)
	}
}

// checkWarm checks that calls hit once the origin has had the time to load each key twice.
func (o *overload) checkWarm() {
	var cold []string
	for _, c := range o.calls {
		hit := c.err == nil && c.End <= c.Begin+readTrips*healthyTrip
		if c.End == history.Never {
			o.reportFrom(c.Begin, progress, "a call never ended", c.keys[0], o.ended, "on instance %d", c.by)
		} else if c.Begin >= o.length && !hit {
			cold = append(cold, c.keys[0])
		}
	}
	cold = slices.Compact(slices.Sorted(slices.Values(cold)))
	if float64(len(cold)) > mostCold*float64(len(o.keys)) {
		const format = "%d of %d keys missed after %v"
		o.reportFrom(0, progress, "the cache did not warm up", cold[0], o.ended, format, len(cold), len(o.keys), o.length)
	}
}
