// Package bench measures cached beside its peers. Run it with make bench.
package bench

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"text/tabwriter"
	"time"

	"github.com/stretchr/testify/assert"
)

var (
	rounds = flag.Int("rounds", 15, "turns that each contender takes")
	turn   = flag.Duration("turn", 200*time.Millisecond, "length of a turn")
)

// contender makes the call of a race for the key at index i.
type contender struct {
	name string
	call func(ctx context.Context, i int) error
}

// race has its contenders take turns, so that each meets the same machine.
type race struct {
	title      string
	callers    int
	keys       []int // the indexes that callers go through; the length is a power of two
	timed      bool  // each call is timed, which only slow calls can afford
	contenders []contender
}

type result struct{ nanos, allocs, p99 float64 }

// results holds each contender's result in each round.
type results map[string][]result

// ratio compares two contenders' time per call, round by round.
type ratio struct {
	of, to          string
	atLeast, atMost float64 // the target; 0 for none
}

func (r race) run(b *testing.B, ratios ...ratio) {
	all := results{}
	for round := -1; round < *rounds; round++ {
		for n := range r.contenders {
			c := r.contenders[(n+round+1)%len(r.contenders)]
			if result := r.turn(b, c); round >= 0 { // Round -1 warms up.
				all[c.name] = append(all[c.name], result)
			}
		}
	}
	r.print(all, ratios)
	b.ReportMetric(0, "ns/op")
}

func (r race) turn(tb testing.TB, c contender) result {
	var (
		stop          atomic.Bool
		calls         atomic.Int64
		wg            sync.WaitGroup
		before, after runtime.MemStats
		latencies     = make([][]float64, r.callers)
	)
	runtime.GC()
	runtime.ReadMemStats(&before)
	start := time.Now()
	for caller := range r.callers {
		wg.Go(func() {
			// Each has a context that can be cancelled, as a request does.
			ctx, cancel := context.WithCancel(tb.Context())
			defer cancel()
			n, first, last := 0, rand.N(len(r.keys)), time.Since(start)
			for ; n == 0 || !stop.Load(); n++ {
				if err := c.call(ctx, r.keys[(first+n)&(len(r.keys)-1)]); err != nil {
					assert.NoError(tb, err, c.name)
					break
				}
				if r.timed {
					now := time.Since(start)
					latencies[caller], last = append(latencies[caller], float64(now-last)), now
				}
			}
			calls.Add(int64(n))
		})
	}
	time.Sleep(*turn)
	stop.Store(true)
	wg.Wait()
	elapsed, n := time.Since(start), float64(calls.Load())
	runtime.ReadMemStats(&after)
	return result{float64(elapsed) / n, float64(after.Mallocs-before.Mallocs) / n, quantile(slices.Concat(latencies...), 0.99)}
}

func quantile(values []float64, q float64) float64 {
	if len(values) == 0 {
		return 0
	}
	slices.Sort(values)
	return values[int(q*float64(len(values)))]
}

func overRounds(of func(round int) float64) []float64 {
	values := make([]float64, *rounds)
	for round := range values {
		values[round] = of(round)
	}
	return values
}

func (r race) print(all results, ratios []ratio) {
	w := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	defer w.Flush()
	fmt.Fprintf(w, "\n%s, callers: %d\tns/call\tallocs/call\tp99 µs\n", r.title, r.callers)
	for _, c := range r.contenders {
		median := func(field func(result) float64) float64 {
			return quantile(overRounds(func(round int) float64 { return field(all[c.name][round]) }), 0.5)
		}
		fmt.Fprintf(w, "  %s\t%.1f\t%.1f\t", c.name, median(func(r result) float64 { return r.nanos }), median(func(r result) float64 { return r.allocs }))
		if r.timed {
			fmt.Fprintf(w, "%.0f", median(func(r result) float64 { return r.p99 / 1000 }))
		}
		fmt.Fprintln(w)
	}
	for _, q := range ratios {
		values := overRounds(func(round int) float64 { return all[q.of][round].nanos / all[q.to][round].nanos })
		median := quantile(values, 0.5)
		fmt.Fprintf(w, "  %s ÷ %s\t%.2f\t(%.2f to %.2f)\t%s\n", q.of, q.to, median, quantile(values, 0.25), quantile(values, 0.75), q.verdict(median))
	}
}

func (q ratio) verdict(value float64) string {
	outcome := map[bool]string{true: "met", false: "MISSED"}
	switch {
	case q.atLeast > 0:
		return fmt.Sprintf("target ≥ %v: %s", q.atLeast, outcome[value >= q.atLeast])
	case q.atMost > 0:
		return fmt.Sprintf("target ≤ %v: %s", q.atMost, outcome[value <= q.atMost])
	}
	return ""
}
