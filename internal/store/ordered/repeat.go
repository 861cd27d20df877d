package ordered

import (
	"cmp"
	"context"
	"sync"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/event"
	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/parallel"
	"github.com/cached/cached/internal/store"
)

const (
	firstPause = 50 * time.Millisecond
	lastPause  = 500 * time.Millisecond
	// defaultTimeout bounds a repeat in a cache that has no Timeout.
	defaultTimeout = time.Second
)

// repeats is the background work that follows failed writes.
type repeats struct {
	top           store.Store
	timeout       func() time.Duration
	pending, late loop
}

// Start makes the store ready. Repeats go through top, the whole stack, and each is bounded by timeout.
func (s *Store) Start(top store.Store, timeout func() time.Duration) {
	r := &s.repeats
	r.top = top
	r.timeout = func() time.Duration { return cmp.Or(timeout(), defaultTimeout) }
	r.late.init(s.lookForLate)
	r.pending.init(func(ctx context.Context) bool { return s.repeat(ctx, store.Op{Timeout: r.timeout()}) })
}

// Resume takes up the failed writes of tags that another cache of the group has left.
func (s *Store) Resume() {
	if s.Guard != nil { // No write fails in memory.
		s.repeats.pending.start()
		s.repeats.late.start()
	}
}

// repeat tries each pending change once, and reports whether any is left.
// A failure needs no line in the log: its caller has had the error.
func (s *Store) repeat(ctx context.Context, op store.Op) (more bool) {
	start := s.Events.Start()
	op.By = journal.ByRepeat
	try := func(names []journal.Watch, write func(context.Context, []store.Change, store.Op)) {
		defer journal.CloseAll(names)
		byEffect := map[journal.Change][]store.Change{}
		for _, name := range names {
			effect := name.StillPending()
			byEffect[effect] = append(byEffect[effect], store.Removal(name, effect))
		}
		delete(byEffect, journal.Unchanged)
		for _, changes := range byEffect {
			write(ctx, changes, op)
			for i := range changes {
				if changes[i].Err == nil {
					s.Events.Emit(ctx, event.RepeatedWrite, start, nil)
				}
			}
		}
	}
	keys, tags := s.Journal.AllPending()
	try(tags, s.repeats.top.Invalidate)
	try(keys, s.repeats.top.Write)
	return s.Journal.CountPending() > 0
}

// Close makes one last try at the pending changes, within grace.
func (s *Store) Close(grace time.Duration) {
	s.repeats.late.stop(grace)
	s.repeats.pending.stop(grace)
	if s.Journal.CountPending() == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), grace)
	defer cancel()
	if s.repeat(ctx, store.Op{Insist: true}) {
		s.Events.Warn("closed before some failed writes could be repeated", "writes", s.Journal.CountPending())
	}
}

// loop calls a function in the background, ever less often, for as long as that has more to do.
type loop struct {
	step    func(context.Context) (more bool)
	life    context.Context
	end     context.CancelFunc
	workers parallel.Group

	mu      sync.Mutex
	running bool
	started bool // since the last step began
}

func (l *loop) init(step func(context.Context) bool) {
	l.step = step
	l.life, l.end = context.WithCancel(context.Background())
	l.life.Done() // Its channel is made now, or it would belong to the first synctest bubble that asks.
}

// start says that there is more to do.
func (l *loop) start() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.started = true
	if !l.running && l.life.Err() == nil {
		l.running = true
		l.workers.Go(l.run)
	}
}

func (l *loop) run() {
	for pause := firstPause; clock.Sleep(l.life, pause); pause = min(2*pause, lastPause) {
		l.mu.Lock()
		l.started = false
		l.mu.Unlock()
		if !l.goOn(l.step(l.life)) {
			return
		}
	}
}

func (l *loop) goOn(more bool) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.running = more || l.started
	return l.running
}

func (l *loop) stop(grace time.Duration) {
	l.end()
	l.workers.Wait(grace)
}
