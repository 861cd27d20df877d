package sim

import (
	"cmp"
	"flag"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

var (
	onlySeed  = flag.Uint64("sim.seed", 0, "run this seed alone, until it fails or has had its tries")
	tries     = flag.Uint64("sim.tries", 100, "how often to try that seed, since the cache has randomness of its own")
	firstSeed = flag.Uint64("sim.from", 1, "the first seed")
	seedCount = flag.Uint64("sim.seeds", 0, "how many seeds to run, in place of each test's own number")
	tally     = flag.Bool("sim.tally", false, "go on after a failure, and count the failing seeds of each kind")
	onlyKind  = flag.String("sim.kind", "", "heed only the failures whose kind has this text in it")
	maxLines  = flag.Int("sim.lines", 60, "how many lines of a key's history to print")
)

func TestMain(m *testing.M) {
	slog.SetDefault(slog.New(slog.DiscardHandler))
	os.Exit(m.Run())
}

func TestFleet(t *testing.T) {
	explore(t, 350, func(seed uint64) (*world, story) {
		w := newWorld(newScenario(seed))
		return w, w
	})
}

// story is what happens in a world, and what must be true of it.
type story interface {
	// run plays it in virtual time, and closes its caches.
	run()
	// check reports to the world what is wrong with its record.
	check()
}

// explore runs the story of each seed, and fails t with what they find.
func explore(t *testing.T, seeds uint64, begin func(seed uint64) (*world, story)) {
	s := &search{test: t.Name(), seeds: cmp.Or(*seedCount, seeds), begin: begin, failing: map[string][]uint64{}}
	workers := runtime.GOMAXPROCS(0)
	if *onlySeed != 0 {
		workers = 1
	}
	t.Run("seeds", func(t *testing.T) {
		for range workers {
			t.Run("worker", func(t *testing.T) {
				t.Parallel()
				s.work(t)
			})
		}
	})
	for _, kind := range slices.Sorted(maps.Keys(s.failing)) {
		seeds := slices.Sorted(slices.Values(s.failing[kind]))
		t.Errorf("%5d seeds: %s, such as %v", len(seeds), kind, seeds[:min(len(seeds), 4)])
	}
}

// search hands out seeds, and gathers their failures.
type search struct {
	test  string
	seeds uint64
	begin func(seed uint64) (*world, story)

	runs    atomic.Uint64
	stopped atomic.Bool

	mu      sync.Mutex
	failing map[string][]uint64 // by kind, the seeds
}

func (s *search) next() (seed uint64, ok bool) {
	n := s.runs.Add(1) - 1
	if *onlySeed != 0 {
		return *onlySeed, n < *tries
	}
	return *firstSeed + n, n < s.seeds
}

func (s *search) work(t *testing.T) {
	for !s.stopped.Load() {
		seed, ok := s.next()
		if !ok {
			return
		}
		w := s.simulate(t, seed)
		seen := map[string]bool{}
		for _, f := range w.found {
			if seen[f.kind] || !strings.Contains(f.kind, *onlyKind) {
				continue
			}
			seen[f.kind] = true
			if *tally {
				s.count(f.kind, seed)
			} else {
				s.stopped.Store(true)
				t.Error(w.describe(s.test, f, *maxLines))
			}
		}
	}
}

func (s *search) count(kind string, seed uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.failing[kind] = append(s.failing[kind], seed)
}

// simulate runs a seed, and checks it.
func (s *search) simulate(t *testing.T, seed uint64) *world {
	// Virtual time stands still while a goroutine spins or waits for a mutex, so only real time can end that.
	watchdog := time.AfterFunc(2*time.Minute, func() {
		debug.SetTraceback("all")
		panic(fmt.Sprintf("seed %d is stuck", seed))
	})
	defer watchdog.Stop()
	var (
		w      *world
		played story
	)
	stuck := inBubble(t, func() {
		w, played = s.begin(seed)
		played.run()
	})
	if stuck != "" {
		w.report(leftovers, "a goroutine outlived Close", "", 0, "%s", stuck)
	}
	w.checkPrefix()
	played.check()
	return w
}

// inBubble runs f in virtual time. If f leaves goroutines behind, it returns their stacks.
func inBubble(t *testing.T, f func()) (stacks string) {
	defer func() {
		cause := recover()
		if cause == nil {
			return
		}
		if !strings.HasPrefix(fmt.Sprint(cause), "deadlock") {
			panic(cause)
		}
		stacks = fmt.Sprintln(cause)
		dump := make([]byte, 1<<20)
		dump = dump[:runtime.Stack(dump, true)]
		for stack := range strings.SplitSeq(string(dump), "\n\n") {
			if strings.Contains(stack, "synctest bubble") {
				stacks += stack + "\n"
			}
		}
	}()
	synctest.Test(t, func(*testing.T) { f() })
	return ""
}
