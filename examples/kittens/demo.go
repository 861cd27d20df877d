package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cached/cached"
)

const (
	requests = 1000
	key      = "tom"
)

// litter is the keys of a cold start.
var litter = func() (keys []string) {
	for i := range 100 {
		keys = append(keys, fmt.Sprint("kitten-", i))
	}
	return keys
}()

type cache = cached.Cache[Kitten]

// demo measures bursts of requests.
type demo struct {
	opts   cached.Options
	name   string // new for each run, so that it touches nothing else on the server
	origin *origin
	caches []*cache
	table  io.Writer
	header sync.Once
}

func newDemo(opts cached.Options, table io.Writer) *demo {
	return &demo{opts: opts, name: "kittens-" + rand.Text()[:6], origin: startOrigin(), table: table}
}

func (d *demo) isRemote() bool {
	scheme, _, _ := strings.Cut(strings.ToLower(d.opts.URL), ":")
	return !slices.Contains([]string{"", "memory", "noop"}, scheme)
}

// open returns n instances of the cache.
func (d *demo) open(n int, opts cached.Options) ([]*cache, error) {
	for range n {
		c, err := cached.New[Kitten](d.name, opts)
		if err != nil {
			return nil, err
		}
		d.caches = append(d.caches, c)
	}
	return d.caches[len(d.caches)-n:], nil
}

func (d *demo) close(ctx context.Context) (err error) {
	if len(d.caches) > 0 {
		_ = d.caches[0].UnsetMany(ctx, append([]string{key}, litter...)...) // They expire anyway.
	}
	for _, c := range d.caches {
		err = errors.Join(err, c.Close())
	}
	d.origin.Close()
	return err
}

// burst spreads simultaneous requests over keys and over a fleet, or sends them to the origin if there is none.
func (d *demo) burst(ctx context.Context, phase string, fleet []*cache, keys ...string) {
	var (
		wg        sync.WaitGroup
		failures  atomic.Int64
		latencies [requests]time.Duration
		start     = make(chan struct{})
	)
	calls := d.origin.calls.Load()
	before := total(fleet)
	for i := range requests {
		wg.Go(func() {
			<-start
			var err error
			began := time.Now()
			if fleet == nil {
				_, err = d.origin.fetch(ctx)
			} else {
				_, err = fleet[i%len(fleet)].GetOrElse(ctx, keys[i%len(keys)], d.origin.fetch)
			}
			latencies[i] = time.Since(began)
			if err != nil {
				failures.Add(1)
			}
		})
	}
	close(start)
	wg.Wait()
	after := total(fleet)
	if after.StaleHits > before.StaleHits || after.Fallbacks > before.Fallbacks {
		time.Sleep(d.origin.delay() + originDelay) // A load that goes on in the background counts too.
	}

	slices.Sort(latencies[:])
	ms := func(percentile int) float64 { return latencies[requests*percentile/100].Seconds() * 1000 }
	d.header.Do(func() {
		const columns = "phase\trequests\torigin calls\terrors\tnear hits\tfallbacks\torigin peak\tp50 ms\tp99 ms"
		_, _ = fmt.Fprintln(d.table, columns)
	})
	_, _ = fmt.Fprintf(d.table, "%s\t%d\t%d\t%d\t%d\t%d\t%d\t%.3f\t%.3f\n", // The table's Flush reports a failure.
		phase, requests, d.origin.calls.Load()-calls, failures.Load(),
		after.NearHits-before.NearHits, after.Fallbacks-before.Fallbacks, d.origin.takePeak(), ms(50), ms(99))
}

func total(fleet []*cache) (sum cached.Stats) {
	for _, c := range fleet {
		stats := c.Stats()
		sum.StaleHits += stats.StaleHits
		sum.NearHits += stats.NearHits
		sum.Fallbacks += stats.Fallbacks
	}
	return sum
}
