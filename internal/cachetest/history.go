package cachetest

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/cached/cached"
	"github.com/cached/cached/internal/history"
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

// CheckHistory runs a workload, and checks that once a write has returned, no call
// that starts later sees an older value, or after a mark, is told that one is fresh.
func CheckHistory(t testing.TB, w Workload) {
	t.Helper()
	const workers, steps = 8, 120
	h := &recorder{Workload: w, t: t, start: time.Now()}
	var fleet []*actor
	for id, c := range w.Fleet {
		fleet = append(fleet, newActor(h, id, c))
	}
	// Clear removes the records of tags. They are all that tells another instance's producer
	// that a tag which it names itself was invalidated, so in a fleet the two take a half each.
	together := len(fleet) == 1 || !w.Clear
	for half := range 2 {
		h.clears = w.Clear && (together || !w.Tags || half == 0)
		h.producersTag = w.Tags && (together || half == 1)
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
	h.check()
	for _, a := range fleet {
		assert.False(t, a.crowded.Load(), "more producers than MaxLoads ran at once")
	}
}

var historyKeys = []string{"a", "b"}

// recorder keeps the history of a workload.
type recorder struct {
	Workload
	t     testing.TB
	start time.Time
	ids   atomic.Int64

	clears, producersTag bool // in this half

	mu  sync.Mutex // guards log, which a refresh may add to after the workers have ended
	log history.History
}

func (h *recorder) now() time.Duration { return time.Since(h.start) }

func (h *recorder) newValues(keys []string) map[string]string {
	values := map[string]string{}
	for _, key := range keys {
		values[key] = fmt.Sprint(key, h.ids.Add(1))
	}
	return values
}

// made records values that are like v, and whose producer or Set ends now.
func (h *recorder) made(values map[string]string, v history.Value) {
	v.End = h.now()
	v.Done = history.Never
	v.Stored = history.Span{Begin: v.Begin, End: history.Never}
	if h.Tags {
		v.Tags = []string{historyTag}
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	for key, id := range values {
		v.Key = key
		v.ID = id
		h.log.Values = append(h.log.Values, v)
	}
}

// wrote records a write that ends now.
func (h *recorder) wrote(w history.Write) {
	w.End = h.now()
	w.Landed = w.End
	h.mu.Lock()
	defer h.mu.Unlock()
	h.log.Writes = append(h.log.Writes, w)
}

// saw records a read that ends now.
func (h *recorder) saw(r history.Read) {
	r.End = h.now()
	h.mu.Lock()
	defer h.mu.Unlock()
	h.log.Reads = append(h.log.Reads, r)
}

func (h *recorder) check() {
	h.t.Helper()
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, key := range historyKeys {
		seen := slices.ContainsFunc(h.log.Reads, func(r history.Read) bool { return r.Key == key })
		assert.True(h.t, seen, "no call saw a value of key %s", key)
	}
	faults := history.Check(h.log, history.Rules{
		Lease:   h.Ordered,
		Unaware: func(r history.Read, _ history.Value, w history.Write) bool { return r.Begin <= w.End+h.Lag },
	})
	const enough = 10
	for _, fault := range faults[:min(len(faults), enough)] {
		h.t.Error(fault)
	}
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
			opts.FreshFor = 2 * time.Millisecond
			opts.Expire = 5 * time.Millisecond
			opts.RetryAfter = -1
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
