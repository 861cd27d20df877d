package cachetest

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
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
	Fleet   []*Cache // instances of one cache
	Ordered bool     // Set, Unset and Clear beat every instance's loads: there is one, or a Lease
	Tags    bool     // entries have tags, which are invalidated
	Clear   bool
	Lag     time.Duration // how long after a write another instance may serve its near copy
}

// CheckHistory runs a workload, and checks with porcupine that once a write has
// returned, no call that starts later sees an older value.
func CheckHistory(t testing.TB, w Workload) {
	t.Helper()
	const workers, steps = 8, 120
	h := &history{Workload: w, t: t, start: time.Now()}
	var wg sync.WaitGroup
	for worker := range workers {
		wg.Go(func() {
			random := rand.New(rand.NewPCG(1, uint64(worker))) //nolint:gosec // Seeded on purpose.
			for range steps {
				h.step(w.Fleet[worker%len(w.Fleet)], random)
			}
		})
	}
	wg.Wait()
	for _, key := range historyKeys {
		ops, reads := h.operations(key)
		assert.NotZero(t, reads, "no call saw a value of key %s", key)
		assert.Equal(t, porcupine.Ok, porcupine.CheckOperationsTimeout(noOlderValue, ops, Patience),
			"a call saw a value of key %s that a write had already replaced", key)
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

	mu     sync.Mutex
	events []event
	made   sync.Map // by value, its madeAt
}

// event is a write, or a read that saw a value.
type event struct {
	key, saw   string
	begin, end int64
}

func (h *history) now() int64 { return int64(time.Since(h.start)) }

func (h *history) record(key, saw string, begin int64) {
	end := h.now()
	if saw == "" {
		end += int64(h.Lag)
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.events = append(h.events, event{key, saw, begin, end})
}

func (h *history) newValue(key string) string { return fmt.Sprint(key, h.ids.Add(1)) }

// producer is slow, so that writes overtake it, and sometimes has no value.
func (h *history) producer(random *rand.Rand) func(context.Context, []string) (map[string]string, error) {
	delay := time.Duration(random.IntN(2000)) * time.Microsecond
	err := []error{ErrOrigin, cached.ErrNotFound, nil}[min(random.IntN(12), 2)]
	return func(_ context.Context, keys []string) (map[string]string, error) {
		made, values := madeAt(h.now()), map[string]string{}
		time.Sleep(delay)
		if err != nil {
			return nil, err
		}
		for _, key := range keys {
			values[key] = h.newValue(key)
			h.made.Store(values[key], made)
		}
		return values, nil
	}
}

func (h *history) step(c *Cache, random *rand.Rand) {
	time.Sleep(time.Duration(random.IntN(500)) * time.Microsecond)
	key := historyKeys[random.IntN(len(historyKeys))]
	var opts []cached.Option
	if h.Tags {
		opts = append(opts, cached.Tags("tag"))
	}
	if kind := random.IntN(40); kind < 8 {
		h.write(c, key, kind, opts)
	} else {
		h.read(c, key, kind%4, h.producer(random), opts)
	}
}

func (h *history) write(c *Cache, key string, kind int, opts []cached.Option) {
	ctx, begin, keys, ordered := h.t.Context(), h.now(), []string{key}, h.Ordered
	var err error
	switch {
	case kind == 0 && h.Clear:
		keys, err = historyKeys, c.Clear(ctx)
	case kind < 3 && h.Tags:
		keys, ordered, err = historyKeys, true, c.InvalidateTags(ctx, "tag")
	case kind < 5:
		value := h.newValue(key)
		err = c.Set(ctx, key, value, opts...)
		h.made.Store(value, madeAt(h.now()))
	default:
		err = c.Unset(ctx, key)
	}
	if assert.NoError(h.t, err) && ordered {
		for _, key := range keys {
			h.record(key, "", begin)
		}
	}
}

func (h *history) read(c *Cache, key string, kind int, produce func(context.Context, []string) (map[string]string, error), opts []cached.Option) {
	ctx, begin, saw := h.t.Context(), h.now(), map[string]string{}
	var err error
	switch kind {
	case 0:
		saw[key], _, err = c.Get(ctx, key)
	case 1:
		saw, err = c.GetManyOrElse(ctx, historyKeys, produce, opts...)
	default:
		saw[key], err = c.GetOrElse(ctx, key, func(ctx context.Context) (string, error) {
			values, err := produce(ctx, []string{key})
			return values[key], err
		}, opts...)
	}
	if !errors.Is(err, ErrOrigin) && !errors.Is(err, cached.ErrNotFound) && !errors.Is(err, cached.ErrHoldFull) {
		assert.NoError(h.t, err)
	}
	for key, value := range saw {
		if value != "" && assert.Equal(h.t, key, value[:1], "another key's value") {
			h.record(key, value, begin)
		}
	}
}

func (h *history) operations(key string) (ops []porcupine.Operation, reads int) {
	for _, e := range h.events {
		if e.key != key {
			continue
		}
		op := porcupine.Operation{Input: wroteAt(e.begin), Call: e.begin, Return: e.end}
		if e.saw != "" {
			made, ok := h.made.Load(e.saw)
			assert.True(h.t, ok, "nobody made the value %q", e.saw)
			op.Input, reads = made, reads+1
		}
		ops = append(ops, op)
	}
	return ops, reads
}

// Matrix calls run with every mix of Lease, Near and tags, each once plain and
// once with Hold, StaleIfError, NotFoundFor and values that age within the run.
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
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			run(t, opts, tags)
		})
	}
}
