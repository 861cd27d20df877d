package bench

import (
	"context"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"text/tabwriter"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached/integration/servers"
)

var (
	plotFile     = flag.String("plot", "", "write the incident's plot to this SVG `file`")
	incidentKeys = flag.Int("keys", keyCount, "keys that the incident's traffic asks for")
	// The default is the life that go-redis/cache's README gives a local copy.
	localFor = flag.Duration("local", time.Minute, "how long the incident's contenders keep a copy in the process")
)

const (
	requestRate    = 5000 // a second
	callerDeadline = time.Second

	freezeAt    = time.Second
	restartAt   = 5 * time.Second
	incidentEnd = 10 * time.Second
)

// incident is what one contender's origin and callers saw.
type incident struct {
	name              string
	frozen, restarted time.Duration
	calls             []time.Duration // when each reached the origin
	peak              int
	failures          int
	p99               time.Duration
}

// BenchmarkIncident freezes Redis under steady traffic, and then restarts it empty.
// Contenders take turns, each with a server of its own. Only their light warm-ups overlap.
func BenchmarkIncident(b *testing.B) {
	require.True(b, *incidentKeys > 0 && *incidentKeys <= keyCount, "-keys must be from 1 to %d", keyCount)
	require.GreaterOrEqual(b, *localFor, time.Second, "-local is too short")
	var (
		trials []*trial
		turn   time.Duration
	)
	for _, setup := range incidentSetups {
		t := &trial{name: setup.name, server: servers.Redis(b, "--save", ""), origin: newWeakOrigin(originWorkers, originTime)}
		t.read = setup.open(b, t.server.Addr(), t.origin, setup.local)
		period := 2 * time.Second * time.Duration(*incidentKeys) / time.Duration(originRate)
		if setup.local {
			period = max(period, *localFor)
		}
		turn = max(turn, period)
		t.warmUp(b, turn-period, period)
		trials, turn = append(trials, t), turn+incidentEnd+callerDeadline
	}
	var all []incident
	for _, t := range trials {
		all = append(all, t.run(b))
	}
	b.ReportMetric(0, "ns/op")
	printIncidents(os.Stdout, all)
	if *plotFile != "" && !b.Failed() {
		require.NoError(b, os.WriteFile(*plotFile, plotIncidents(all), 0o644))
	}
}

// trial is a contender with its server and its origin.
type trial struct {
	name    string
	server  *servers.Server
	origin  *weakOrigin
	read    readKitten
	warming sync.WaitGroup
}

// warmUp reads each key once, in the background. If that takes a local copy's life,
// the copies end up with all ages, as in a service that has run for long.
func (t *trial) warmUp(b *testing.B, after, period time.Duration) {
	b.Cleanup(t.warming.Wait)
	t.warming.Go(func() {
		time.Sleep(after)
		failures, _ := sendSteadily(b, rand.New(rand.NewPCG(5, 6)).Perm(*incidentKeys), period, callerDeadline, t.read)
		assert.Zero(b, failures, "%s failed to warm up", t.name)
	})
}

func (t *trial) run(b *testing.B) incident {
	t.warming.Wait()
	awaitKittens(b, t.server, *incidentKeys, t.name)

	requests := make([]int, requestRate*incidentEnd/time.Second)
	popularity := rand.NewZipf(rand.New(rand.NewPCG(7, 8)), 1.01, 1, uint64(*incidentKeys-1))
	for i := range requests {
		requests[i] = int(popularity.Uint64())
	}

	result := incident{name: t.name}
	var traffic sync.WaitGroup
	defer traffic.Wait()
	start := t.origin.reset()
	traffic.Go(func() { result.failures, result.p99 = sendSteadily(b, requests, incidentEnd, callerDeadline, t.read) })
	time.Sleep(freezeAt)
	result.frozen = time.Since(start)
	t.server.Freeze()
	time.Sleep(restartAt - time.Since(start))
	t.server.Kill()
	t.server.Start()
	result.restarted = time.Since(start)
	traffic.Wait()
	result.calls, result.peak = t.origin.seen()
	return result
}

// awaitKittens waits until Redis has so many entries. It counts them by name,
// since a cache with StandbyFor also keeps a witness key there.
func awaitKittens(tb testing.TB, server *servers.Server, want int, contender string) {
	require.EventuallyWithT(tb, func(t *assert.CollectT) {
		assert.Equal(t, want, strings.Count(server.Do("KEYS", "*kitten-*"), "kitten-"))
	}, 5*time.Second, 100*time.Millisecond, "%s left keys out of Redis", contender)
}

// sendSteadily spreads requests evenly over a period. None waits for an earlier one,
// and each is timed from when it was due, so a slow cache cannot slow its own traffic.
func sendSteadily(tb testing.TB, requests []int, period, patience time.Duration, read readKitten,
) (failures int, p99 time.Duration) {
	var (
		wg        sync.WaitGroup
		failed    atomic.Int64
		latencies = make([]float64, len(requests))
		start     = time.Now()
	)
	for n, i := range requests {
		due := start.Add(period * time.Duration(n) / time.Duration(len(requests)))
		time.Sleep(time.Until(due))
		wg.Go(func() {
			ctx, cancel := context.WithDeadline(tb.Context(), due.Add(patience))
			defer cancel()
			k, err := read(ctx, i)
			if latencies[n] = float64(time.Since(due)); err != nil {
				failed.Add(1)
			} else if k.ID != i {
				tb.Error(errWrong)
			}
		})
	}
	wg.Wait()
	return int(failed.Load()), time.Duration(quantile(latencies, 0.99))
}

func printIncidents(out io.Writer, all []incident) {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	defer w.Flush()
	fmt.Fprintf(w, "\nIncident, %d keys, local copies for %v\torigin peak\torigin calls\twhile frozen\terrors\tp99 ms\n", *incidentKeys, *localFor)
	for _, r := range all {
		fmt.Fprintf(w, "  %s\t%d\t%d\t%d\t%d\t%.1f\n", r.name, r.peak, len(r.calls), r.callsBetween(r.frozen, r.restarted), r.failures, r.p99.Seconds()*1000)
	}
}

func (r incident) callsBetween(from, to time.Duration) (n int) {
	for _, at := range r.calls {
		if from <= at && at < to {
			n++
		}
	}
	return n
}

func TestSlowAnswersDoNotSlowTheIncidentsTraffic(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		failures, p99 := sendSteadily(t, []int{0, 1, 2, 3}, 400*time.Millisecond, callerDeadline, func(ctx context.Context, i int) (Kitten, error) {
			assert.Equal(t, time.Duration(i)*100*time.Millisecond, time.Since(start))
			if i%2 == 0 {
				<-ctx.Done()
			}
			return kitten(i), ctx.Err()
		})
		assert.Equal(t, 2, failures)
		assert.Equal(t, callerDeadline, p99)
	})
}
