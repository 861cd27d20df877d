package bench

import (
	"fmt"
	"math/rand/v2"
	"os"
	"sync"
	"testing"
	"text/tabwriter"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	"github.com/cached/cached/integration/servers"
	"github.com/cached/cached/internal/cachetest"
)

const (
	outageKeys    = 12_000
	outageRate    = 3000 // requests a second
	outageWorkers = 8    // of the origin, which then serves 400 calls a second
	outageStandby = 2 * time.Minute

	outageFreezeAt  = time.Second
	outageRestartAt = 4 * time.Second
	outageEnd       = 10 * time.Second

	outageMaxLoads = 250
	outageMaxP99   = 150 * time.Millisecond
)

// BenchmarkOutage freezes Redis behind a warm cache with the production options, and restarts it empty.
// Copies are reloaded all through StandbyFor, so the loads depend on how many keys are read, and for how long.
func BenchmarkOutage(b *testing.B) {
	random := rand.New(rand.NewPCG(9, 10))
	zipf := rand.NewZipf(random, 1.01, 1, outageKeys-1)
	w := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	defer w.Flush()
	fmt.Fprintf(w, "\nOutage, %d warm keys, %v of traffic\tfailures\tloads\tp99 ms\n", outageKeys, outageEnd)
	fmt.Fprintf(w, "  target\t0\tunder %d\tunder %d\n", outageMaxLoads, outageMaxP99.Milliseconds())
	for _, popularity := range []struct {
		name string
		next func() int
	}{
		{"Zipf, as in the incident", func() int { return int(zipf.Uint64()) }},
		{"every key alike", func() int { return random.IntN(outageKeys) }},
	} {
		r := runOutage(b, popularity.next)
		fmt.Fprintf(w, "  %s\t%d %s\t%d %s\t%.1f %s\n", popularity.name,
			r.failures, metOrMissed(r.failures == 0),
			len(r.calls), metOrMissed(len(r.calls) < outageMaxLoads),
			r.p99.Seconds()*1000, metOrMissed(r.p99 < outageMaxP99))
	}
	b.ReportMetric(0, "ns/op")
}

func metOrMissed(met bool) string {
	if met {
		return "(met)"
	}
	return "(MISSED)"
}

func runOutage(b *testing.B, nextKey func() int) (result incident) {
	server, origin := servers.Redis(b, "--save", ""), newWeakOrigin(outageWorkers, originTime)
	defer server.Kill()
	opts := production(server.Addr())
	opts.StandbyFor = outageStandby

	// Another instance has stored the values, and this one has read each of them since.
	warm := time.Second * outageKeys / outageRate
	everyKey := rand.New(rand.NewPCG(5, 6)).Perm(outageKeys)
	storeKittens(b, opts, outageKeys)
	read := readThrough(b, opts, origin)
	failures, _ := sendSteadily(b, everyKey, warm, callerDeadline, read)
	require.Zero(b, failures, "failed to warm up")

	requests := make([]int, outageRate*outageEnd/time.Second)
	for i := range requests {
		requests[i] = nextKey()
	}
	var traffic sync.WaitGroup
	defer traffic.Wait()
	start := origin.reset()
	traffic.Go(func() { result.failures, result.p99 = sendSteadily(b, requests, outageEnd, callerDeadline, read) })
	time.Sleep(outageFreezeAt)
	server.Freeze()
	time.Sleep(outageRestartAt - time.Since(start))
	server.Kill()
	server.Start()
	traffic.Wait()
	result.calls, result.peak = origin.seen()
	return result
}

// storeKittens stores the first n kittens, through an instance that is closed afterwards.
func storeKittens(tb testing.TB, opts cached.Options, n int) {
	opts.Timeout = timeout
	c := cachetest.Open[Kitten](tb, "kittens", opts)
	values := map[string]Kitten{}
	for i, key := range keys[:n] {
		values[key] = kitten(i)
	}
	require.NoError(tb, c.SetMany(tb.Context(), values))
	require.NoError(tb, c.Close())
}
