package bench

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"text/tabwriter"
	"time"

	"github.com/cached/cached/integration/servers"
)

const (
	coldKeys     = 10_000
	coldRate     = 500 // requests a second
	coldWorkers  = 20  // of the origin, which then needs 50 s for all the keys
	coldQuery    = 100 * time.Millisecond
	coldPatience = 30 * time.Second
	coldEnd      = 80 * time.Second
)

// BenchmarkColdStart sends steady traffic to empty caches, whose origin can serve two fifths of it.
// The work is light, so the contenders run at once, each with a server and an origin of its own.
func BenchmarkColdStart(b *testing.B) {
	setups := []struct {
		name string
		open opener
	}{
		{"cached", oursInColdStart(5 * time.Second)},
		{"cached, LoadTimeout 30 s", oursInColdStart(coldPatience)},
		{"go-redis/cache with LocalCache", redisCacheInIncident},
		{"sturdyc", sturdycInIncident},
	}
	var wg sync.WaitGroup
	rows := make([]string, len(setups))
	for i, setup := range setups {
		origin := newWeakOrigin(coldWorkers, coldQuery)
		read := setup.open(b, servers.Redis(b, "--save", "").Addr(), origin, true)
		wg.Go(func() { rows[i] = runColdStart(b, origin, read) })
	}
	wg.Wait()
	w := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	defer w.Flush()
	fmt.Fprintf(w, "\nCold start, %d keys\torigin peak\tqueries begun\tkeys warm at 50 s\terrors\tlast error at\tp99\n", coldKeys)
	for i, setup := range setups {
		fmt.Fprintf(w, "  %s\t%s\n", setup.name, rows[i])
	}
	b.ReportMetric(0, "ns/op")
}

func oursInColdStart(loadTimeout time.Duration) opener {
	return func(tb testing.TB, addr string, origin *weakOrigin, _ bool) readKitten {
		opts := production(addr)
		opts.LoadTimeout = loadTimeout
		return readThrough(tb, opts, origin)
	}
}

func runColdStart(tb testing.TB, origin *weakOrigin, read readKitten) (row string) {
	random := rand.New(rand.NewPCG(11, 12))
	requests := make([]int, coldRate*coldEnd/time.Second)
	for i := range requests {
		requests[i] = random.IntN(coldKeys)
	}
	var (
		lastFailure, warm atomic.Int64
		served            [coldKeys]atomic.Bool
	)
	start := origin.reset()
	failures, p99 := sendSteadily(tb, requests, coldEnd, coldPatience, func(ctx context.Context, i int) (Kitten, error) {
		k, err := read(ctx, i)
		switch at := time.Since(start); {
		case err != nil:
			lastFailure.Store(int64(at))
		case at <= coldKeys*coldQuery/coldWorkers && !served[i].Swap(true):
			warm.Add(1)
		}
		return k, err
	})
	calls, peak := origin.seen()
	last := time.Duration(lastFailure.Load()).Round(time.Second)
	return fmt.Sprintf("%d\t%d\t%d\t%d\t%v\t%v", peak, len(calls), warm.Load(), failures, last, p99.Round(100*time.Millisecond))
}
