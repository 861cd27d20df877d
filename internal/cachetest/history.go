package cachetest

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"github.com/stretchr/testify/assert"

	"github.com/cached/cached"
)

// Workload says which concurrent calls a history has.
type Workload struct {
	Fleet    []*Cache // instances of one cache
	Ordered  bool     // writes of keys beat every instance's loads: there is one, or a Lease
	Tags     bool     // entries have tags, which are invalidated and marked stale
	Clear    bool
	Lag      time.Duration // how long after a write another instance may serve its near copy
	MaxLoads int           // the instances' option
}

// CheckHistory runs a workload, and checks with porcupine that once a write has returned, no
// call that starts later sees an older value, or after a mark, is told that one is fresh.
func CheckHistory(t testing.TB, w Workload) {
	t.Helper()
	const workers, steps = 8, 120
	h := &history{Workload: w, t: t, start: time.Now()}
	var fleet []*actor
	for id, c := range w.Fleet {
		fleet = append(fleet, newActor(h, id, c))
	}
	// Clear removes the records of tags. They are all that tells another instance's producer
	// that a tag which it names itself was invalidated, so in a fleet the two take a half each.
	together := len(fleet) == 1 || !w.Clear
	for half := range 2 {
		h.clears, h.producersTag = w.Clear && (together || !w.Tags || half == 0), w.Tags && (together || half == 1)
		var wg sync.WaitGroup
		for worker := range workers {
			wg.Go(func() {
				random := rand.New(rand.NewPCG(uint64(half), uint64(worker))) //nolint:gosec // Seeded on purpose.
				for range steps / 2 {
					fleet[worker%len(fleet)].step(random)
				}
			})
		}
		wg.Wait()
	}
	for _, key := range historyKeys {
		assert.True(t, slices.ContainsFunc(h.events, func(e event) bool { return e.key == key && e.saw != "" }), "no call saw a value of key %s", key)
		h.check(key, "a call saw a value that a write had already replaced", func(e event) bool { return !e.mark })
		h.check(key, "a call got a value as fresh that had already been marked stale", func(e event) bool { return e.mark || e.fresh })
	}
	for _, a := range fleet {
		assert.False(t, a.crowded.Load(), "more producers than MaxLoads ran at once")
	}
}

var historyKeys = []string{"a", "b"}

// A write's input is when it began. A read's is when its value was made: when
// the producer began, or the Set returned. The state is the latest write's input.
type (
	wroteAt int64
	madeAt  int64
)

var noOlderValue = porcupine.Model{
	Init: func() any { return wroteAt(0) },
	Step: func(state, input, _ any) (bool, any) {
		floor, _ := state.(wroteAt)
		if made, ok := input.(madeAt); ok {
			return int64(made) >= int64(floor), floor
		}
		wrote, _ := input.(wroteAt)
		return true, max(floor, wrote)
	},
}

type history struct {
	Workload
	t     testing.TB
	start time.Time
	ids   atomic.Int64

	clears, producersTag bool // in this half

	mu     sync.Mutex
	events []event
	made   sync.Map // by value, its madeAt
}

// event is a write, or a read that saw a value.
type event struct {
	key, saw   string
	call       string
	by         int  // the instance
	mark       bool // the write leaves older values stale
	fresh      bool // the read was told that its value is fresh
	begin, end int64
}

func (e event) String() string {
	return fmt.Sprintf("%s on instance %d from %v to %v", e.call, e.by, time.Duration(e.begin), time.Duration(e.end))
}

func (h *history) now() int64 { return int64(time.Since(h.start)) }

func (h *history) record(e event) {
	if e.end = h.now(); e.saw == "" {
		e.end += int64(h.Lag)
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.events = append(h.events, e)
}

func (h *history) newValues(keys []string) map[string]string {
	values := map[string]string{}
	for _, key := range keys {
		values[key] = fmt.Sprint(key, h.ids.Add(1))
	}
	return values
}

func (h *history) date(values map[string]string, made int64) {
	for _, value := range values {
		h.made.Store(value, madeAt(made))
	}
}

func (h *history) check(key, fault string, wanted func(event) bool) {
	var ops []porcupine.Operation
	for _, e := range h.events {
		if e.key != key || !wanted(e) {
			continue
		}
		op := porcupine.Operation{Input: wroteAt(e.begin), Call: e.begin, Return: e.end, Metadata: e}
		if e.saw != "" {
			made, ok := h.made.Load(e.saw)
			assert.True(h.t, ok, "nobody made the value %q", e.saw)
			op.Input = made
		}
		ops = append(ops, op)
	}
	if porcupine.CheckOperationsTimeout(noOlderValue, ops, Patience) != porcupine.Ok {
		h.t.Errorf("%s: %s", fault, witness(ops))
	}
}

// witness describes the first read that a write rules out.
func witness(ops []porcupine.Operation) string {
	for _, read := range ops {
		for _, write := range ops {
			made, isRead := read.Input.(madeAt)
			if wrote, isWrite := write.Input.(wroteAt); isRead && isWrite && int64(made) < int64(wrote) && write.Return < read.Call {
				return fmt.Sprintf("it was made at %v, before %v, and served by %v", time.Duration(made), write.Metadata, read.Metadata)
			}
		}
	}
	return "the check ran out of time"
}

// Matrix calls run with every mix of Lease, Near and tags, each once plain and
// once with Hold, StaleIfError, NotFoundFor and values that age within the run.
// Half of them have MaxLoads, chosen so that each of the others meets it.
func Matrix(t *testing.T, run func(t *testing.T, opts cached.Options, tags bool)) {
	for bits := range 16 {
		var opts cached.Options
		name, tags := "with", bits&4 != 0
		if bits&1 != 0 {
			name, opts.Lease = name+"-lease", 2*time.Second
		}
		if bits&2 != 0 {
			name, opts.Near = name+"-near", cached.Near{MaxEntries: 100, For: time.Hour}
		}
		if tags {
			name += "-tags"
		}
		if bits&8 != 0 {
			name += "-aging"
			opts.Hold = cached.Hold{Max: 2, Fetches: 2, OwnResult: bits&1 != bits>>1&1, OwnError: !tags}
			opts.FreshFor, opts.Expire, opts.RetryAfter = 2*time.Millisecond, 5*time.Millisecond, -1
			opts.StaleIfError, opts.NotFoundFor = time.Hour, 2*time.Millisecond
		}
		if (bits^bits>>1^bits>>2^bits>>3)&1 != 0 {
			name, opts.MaxLoads = name+"-maxloads", 1+bits>>3
		}
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			run(t, opts, tags)
		})
	}
}
