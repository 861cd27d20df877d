package sim

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cached/cached"
	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/history"
	"github.com/cached/cached/memory"
)

const (
	workersEach = 2
	// patience is far longer than any call may take.
	patience = 5 * time.Minute
)

// world is one run of a scenario.
type world struct {
	*scenario
	stopwatch
	record
	origin  origin
	cluster *cluster
	memory  *memory.Backend // if the instances share one
	fleet   []*instance
	narrate func(key string) []event // for a report

	producing atomic.Int64
	settling  atomic.Bool // producers are now quick and sound
}

// instance is one process of the fleet.
type instance struct {
	*world
	id          int
	cache       *cached.Cache[string]
	loader      *cached.Loader[rowKey, string]
	batchLoader *cached.Loader[rowKey, string]
}

func newWorld(s *scenario) *world {
	w := &world{scenario: s, stopwatch: stopwatch{start: time.Now()}}
	w.closed = map[int]time.Duration{}
	w.shutdowns = map[int]*call{}
	w.narrate = w.eventsOf
	w.origin.rows = map[string]row{}
	w.cluster = newCluster(s, w.stopwatch)
	if s.backend == sharedMemory {
		w.memory = must(memory.New(memory.Options{}))
	}
	return w
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func (w *world) optionsOf(id int) cached.Options {
	opts := w.opts
	opts.Version = w.versionAt(id)
	if w.backend.remote() {
		opts.Backend = w.cluster.connect(id)
	} else if w.memory != nil {
		opts.Backend = w.memory
	}
	return opts
}

func (w *world) closeBackend() {
	if w.memory != nil {
		_ = w.memory.Close() // It cannot fail.
	}
}

// loaderTags are those that both loaders name.
func (s *scenario) loaderTags() []string { return s.tags[:min(len(s.tags), 1)] }

func (w *world) newInstance(id int) *instance {
	in := &instance{world: w, id: id}
	in.cache = must(cached.New[string](cacheName, w.optionsOf(id)))
	tags := cached.Tags(w.loaderTags()...)
	in.loader = cached.NewLoader(in.cache, in.produceRow, tags)
	in.batchLoader = cached.NewBatchLoader(in.cache, in.produceRows, cached.Batch{Max: 3, Wait: 20 * ms}, tags)
	return in
}

// run plays the scenario, lets the fleet settle, and closes it.
func (w *world) run() {
	defer w.closeBackend()
	w.scheduleRestarts()
	for id := range w.instances {
		w.fleet = append(w.fleet, w.newInstance(id))
	}
	if w.play() {
		w.settle()
	}
	for _, in := range w.fleet {
		in.close()
	}
	w.awaitProducers()
}

func (w *world) scheduleRestarts() {
	for _, f := range w.faults {
		if f.empties {
			time.AfterFunc(f.End, func() { w.cluster.empty(f.server) })
		}
	}
}

func (w *world) check() {
	w.checkSafety()
	w.checkProgress()
	w.checkEconomy()
	w.checkShutdowns()
}

// play runs the workload, and reports whether all its calls ended.
func (w *world) play() bool {
	var actors sync.WaitGroup
	for actor := range workersEach * w.instances {
		d := newDice(w.seed, actor, 0, "worker")
		actors.Go(func() { w.fleet[actor%w.instances].work(d) })
	}
	if w.habits.MarkStorm {
		d := newDice(w.seed, 0, 0, "storm")
		actors.Go(func() { pick(d, w.fleet...).storm(d) })
	}
	if w.habits.Rush {
		d := newDice(w.seed, 0, 0, "rush")
		actors.Go(func() { pick(d, w.fleet...).rush(d) })
	}
	if w.habits.EarlyClose {
		d := newDice(w.seed, 0, 0, "close")
		actors.Go(func() {
			time.Sleep(d.between(0, w.length))
			pick(d, w.fleet...).close()
		})
	}
	return endWithin(&actors, w.length+patience)
}

// endWithin waits for actors, and reports false if they outlast the limit.
func endWithin(actors *sync.WaitGroup, limit time.Duration) bool {
	ctx, done := context.WithCancel(context.Background())
	go func() {
		defer done()
		actors.Wait()
	}()
	return !clock.Sleep(ctx, limit)
}

func (in *instance) work(d dice) {
	for in.now() < in.length {
		time.Sleep(d.between(1, pick(d, 5*ms, in.pause, in.pause, in.pause)))
		kind := pick(d, in.mix...)
		c := in.pickCall(d, kind)
		ctx, cancel := in.pickContext(d)
		in.do(ctx, d, c)
		cancel()
		if errors.Is(c.err, cached.ErrClosed) {
			return
		}
	}
}

func (s *scenario) pickContext(d dice) (context.Context, context.CancelFunc) {
	if !s.habits.Impatience || !d.oneIn(5) {
		return context.WithCancel(context.Background())
	}
	return context.WithTimeout(context.Background(), pick(d, 0, d.between(1, 2*latency), d.between(1, 200*ms)))
}

// storm marks one key or tag 50 times a second.
func (in *instance) storm(d dice) {
	kind, target := markStale, pick(d, in.keys...)
	if tags := in.allTags(); len(tags) > 0 && d.oneIn(2) {
		kind, target = markTagsStale, pick(d, tags...)
	}
	time.Sleep(d.between(1, in.length/2))
	for end := in.now() + 2*time.Second; in.now() < end; {
		in.do(context.Background(), d, in.newCall(kind, target))
		time.Sleep(d.between(10*ms, 20*ms))
	}
}

func (in *instance) rush(d dice) {
	begin := d.between(1, in.length)
	if in.faults.exist() {
		begin = in.faults[0].Begin + d.between(1, 10*ms)
	}
	time.Sleep(begin)
	for range 50 {
		in.do(context.Background(), d, in.newCall(getOrElseInfo, coldKey))
		time.Sleep(d.between(5*ms, 25*ms))
	}
}

func (in *instance) close() {
	var first bool
	in.update(func() {
		first = in.closedAt(in.id) == history.Never
		in.closed[in.id] = min(in.closedAt(in.id), in.now())
	})
	if first && in.habits.Shutdown {
		in.shutDown()
		return
	}
	in.do(context.Background(), dice{}, in.newCall(closeCache))
}

// closedAt returns when an instance began to close. The caller holds the lock, or the run is over.
func (r *record) closedAt(id int) time.Duration {
	if at, closed := r.closed[id]; closed {
		return at
	}
	return history.Never
}

// awaitProducers waits until none has run for a while, so that none is queued either.
func (w *world) awaitProducers() {
	for end := w.now() + patience; w.now() < end; {
		idle := w.producing.Load() == 0
		time.Sleep(time.Second)
		if idle && w.producing.Load() == 0 {
			return
		}
	}
}
