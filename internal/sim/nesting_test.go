package sim

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/cached/cached"
	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/history"
)

func TestNesting(t *testing.T) { explore(t, 150, newNesting) }

// nestingShape is what a seed of TestNesting picks, beside the options.
type nestingShape struct {
	Caches   int
	Keys     int // in each cache
	Callers  int
	Methods  []string // by which callers and producers read
	Batch    cached.Batch
	Removals bool // callers also remove keys, so that one key has several loads
}

// nesting is one instance with several caches, whose producers read each other's keys and their own cache's.
type nesting struct {
	*world
	nestingShape
	members []*member
	home    map[string]*member  // by key; no two caches have a key in common
	needs   map[string][]string // by key, those that its producer reads
	stints  []stint             // the record's lock guards it
}

// member is one of the caches.
type member struct {
	cache  *cached.Cache[string]
	loader *cached.Loader[string, string]
	keys   []string
}

// stint is a time in which a producer works at the origin, and waits for no cache.
type stint struct {
	history.Span
	run *run
}

func newNesting(seed uint64) (*world, story) {
	d := newDice(seed, 0, 0, "nesting")
	s := healthyScenario(d, seed)
	s.opts.MaxLoads = 1 + d.IntN(4)
	s.opts.LoadTimeout = 20 * time.Second // One place could load every key in turn several times over.
	s.opts.Hold.Fetches = pick(d, 0, 0, 0, 3)
	s.habits.Impatience = d.oneIn(3)
	s.habits.Hangs = d.oneIn(6)
	shape := nestingShape{
		Caches:   1 + d.IntN(3),
		Keys:     4 + d.IntN(12),
		Callers:  4 + d.IntN(12),
		Methods:  some(d, []string{"Cache.GetOrElse", "Cache.GetManyOrElse", "BatchLoader.Load", "BatchLoader.LoadMany"}),
		Batch:    cached.Batch{Max: pick(d, 2, 5, 100), Wait: pick(d, ms, 20*ms)},
		Removals: d.oneIn(2),
	}
	s.shape = shape
	n := &nesting{world: newWorld(s), nestingShape: shape, home: map[string]*member{}, needs: map[string][]string{}}
	for _, name := range []string{"users", "teams", "sites"}[:n.Caches] {
		n.addMember(name)
	}
	n.pickNeeds(d)
	return n.world, n
}

func (n *nesting) addMember(name string) {
	m := &member{cache: must(cached.New[string](name, n.optionsOf(0)))}
	m.loader = cached.NewBatchLoader(m.cache, n.produce, n.Batch)
	for i := range n.Keys {
		key := fmt.Sprint(name, i)
		m.keys = append(m.keys, key)
		n.home[key] = m
	}
	n.members = append(n.members, m)
}

// pickNeeds gives most keys a parent in their own cache, and a key of any cache.
// Both have a lower number, so that no key needs itself.
func (n *nesting) pickNeeds(d dice) {
	for _, m := range n.members {
		for i := 1; i < n.Keys; i++ {
			key := m.keys[i]
			if !d.oneIn(3) {
				n.needs[key] = append(n.needs[key], m.keys[i/2])
			}
			if !d.oneIn(3) {
				n.needs[key] = append(n.needs[key], pick(d, n.members...).keys[d.IntN(i)])
			}
		}
	}
}

func (n *nesting) run() {
	defer n.closeBackend()
	var callers sync.WaitGroup
	for caller := range n.Callers {
		callers.Go(func() {
			d := newDice(n.seed, caller, 0, "caller")
			for range 6 {
				time.Sleep(d.between(1, 20*ms))
				n.act(d)
			}
		})
	}
	endWithin(&callers, patience) // The check finds a call that has not ended.
	n.awaitProducers()
	for _, m := range n.members {
		_ = m.cache.Close() // The servers are healthy.
	}
}

func (n *nesting) act(d dice) {
	m := pick(d, n.members...)
	key := pick(d, m.keys...)
	ctx := context.Background()
	if n.Removals && d.oneIn(2) {
		_ = n.recordCall(&call{callKind: unset, keys: []string{key}}, func() error { return m.cache.Unset(ctx, key) })
		return
	}
	if n.habits.Impatience && d.oneIn(3) {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, d.between(1, 100*ms))
		defer cancel()
	}
	_ = n.readAll(ctx, d, []string{key, pick(d, m.keys...)}, false) // The check has the error.
}

// readAll reads keys of any caches, one call after the other.
func (n *nesting) readAll(ctx context.Context, d dice, keys []string, nested bool) error {
	keys = slices.Compact(slices.Sorted(slices.Values(keys)))
	for len(keys) > 0 {
		c := &call{callKind: kindNamed(pick(d, n.Methods...)), nested: nested}
		size := 1
		for size < len(keys) && n.mayAdd(c.callKind, keys[:size], keys[size]) {
			size++
		}
		c.keys, keys = keys[:size], keys[size:]
		if err := n.recordCall(c, func() error { return n.read(ctx, c) }); err != nil {
			return err
		}
	}
	return nil
}

// mayAdd reports whether one call can read key along with others. The caller
// of GetManyOrElse chooses its batch, whose producer must not need a key of its own.
func (n *nesting) mayAdd(kind callKind, others []string, key string) bool {
	if !kind.many || n.home[key] != n.home[others[0]] {
		return false
	}
	related := func(other string) bool { return n.dependsOn(key, other) || n.dependsOn(other, key) }
	return kind.gathers() || !slices.ContainsFunc(others, related)
}

func (n *nesting) dependsOn(key, other string) bool {
	return slices.ContainsFunc(n.needs[key], func(need string) bool { return need == other || n.dependsOn(need, other) })
}

func (n *nesting) read(ctx context.Context, c *call) (err error) {
	key := c.keys[0]
	m := n.home[key]
	values := map[string]string{}
	switch c.method {
	case "Cache.GetOrElse":
		values[key], err = m.cache.GetOrElse(ctx, key, batchFunc(n.produce).of(key))
	case "Cache.GetManyOrElse":
		values, err = m.cache.GetManyOrElse(ctx, c.keys, n.produce)
	case "BatchLoader.Load":
		values[key], err = m.loader.Load(ctx, key)
	case "BatchLoader.LoadMany":
		values, err = m.loader.LoadMany(ctx, c.keys)
	}
	n.update(func() { c.left = ctx.Err() != nil })
	if err == nil && !maps.Equal(values, rowsOf(c.keys)) {
		n.report(safety, "a call did not get its keys' values", key, n.now(), "%s%v got %v", c.method, c.keys, values)
	}
	return err
}

// produce works both before and after it reads, since it must take a place again to go on.
func (n *nesting) produce(ctx context.Context, keys []string) (map[string]string, error) {
	d := newDice(n.seed, 0, n.now(), keys...)
	var needed []string
	for _, key := range keys {
		needed = append(needed, n.needs[key]...)
	}
	return rowsOf(keys), n.recordRun(ctx, 0, keys, func(r *run) error {
		if n.habits.Hangs && d.oneIn(20) {
			n.work(context.WithoutCancel(ctx), r, d.between(n.opts.LoadTimeout, 3*n.opts.LoadTimeout))
			return ctx.Err()
		}
		n.work(ctx, r, d.between(ms, 20*ms))
		if err := n.readAll(ctx, d, needed, true); err != nil {
			return err
		}
		n.work(ctx, r, d.between(ms, 20*ms))
		return ctx.Err()
	})
}

func (n *nesting) work(ctx context.Context, r *run, took time.Duration) {
	begin := n.now()
	clock.Sleep(ctx, took)
	n.update(func() { n.stints = append(n.stints, stint{history.Span{Begin: begin, End: n.now()}, r}) })
}
