package bench

import (
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/redis/rueidis"
	"github.com/redis/rueidis/rueidisaside"
	"github.com/stretchr/testify/require"

	"github.com/stretchr/testify/assert"

	"github.com/cached/cached"
	"github.com/cached/cached/integration/servers"
	"github.com/cached/cached/internal/cachetest"
	"github.com/cached/cached/internal/parallel"
)

const (
	fleetSize = 4
	fleetKeys = 20_000
)

// member is one process of a fleet. Its loads return at once.
type member struct {
	get   func(ctx context.Context, key string, id int) (Kitten, error)
	unset func(ctx context.Context, key string) error
}

// ourMember has the README's production options, but a Timeout that the load of a benchmark does not reach.
func ourMember(tb testing.TB, addr string, near int) member {
	c := cachetest.Open[Kitten](tb, "fleet", cached.Options{
		URL: "redis://" + addr, FreshFor: time.Minute, Expire: time.Hour, NotFoundFor: 10 * time.Second, Jitter: 0.1,
		Timeout: timeout, LoadTimeout: 5 * time.Second, StaleIfError: time.Hour, SoftTimeout: 500 * time.Millisecond,
		MaxLoads: 20, StandbyFor: 10 * time.Second, Lease: 2 * time.Second, Near: cached.Near{MaxEntries: near},
	})
	return member{unset: c.Unset, get: func(ctx context.Context, key string, id int) (Kitten, error) {
		return c.GetOrElse(ctx, key, func(context.Context) (Kitten, error) { return kitten(id), nil })
	}}
}

func asideMember(tb testing.TB, addr string) member {
	client, err := rueidisaside.NewClient(rueidisaside.ClientOption{ClientOption: rueidis.ClientOption{InitAddress: []string{addr}}})
	require.NoError(tb, err)
	tb.Cleanup(client.Close)
	return member{unset: client.Del, get: func(ctx context.Context, key string, id int) (k Kitten, err error) {
		text, err := client.Get(ctx, time.Hour, key, func(context.Context, string) (string, error) {
			data, err := json.Marshal(kitten(id))
			return string(data), err
		})
		if err == nil {
			err = json.Unmarshal([]byte(text), &k)
		}
		return k, err
	}}
}

// BenchmarkFleet spreads calls over instances that share one Redis, keep copies, and evict each other's.
func BenchmarkFleet(b *testing.B) {
	addr := servers.Redis(b).Addr()
	var us, them [fleetSize]member
	for i := range fleetSize {
		// Caches with one URL would share their connections, as processes do not.
		us[i] = ourMember(b, fmt.Sprint(addr, "?client_name=instance", i), 10_000)
		them[i] = asideMember(b, addr)
	}
	names, draws := zipfOver(fleetKeys, 1.01, 1<<20)
	for _, m := range append(us[:], them[:]...) {
		parallel.Each(fleetKeys, func(i int) {
			id := fleetKeys - 1 - i // The hottest keys come last, to be among the copies.
			k, err := m.get(b.Context(), names[id], id)
			assert.NoError(b, check(id, k.ID, err))
		})
	}
	for _, mix := range []struct {
		unsetOneIn int
		target     float64
	}{{100, 0.6}, {10, 0.8}} {
		work := func(name string, fleet [fleetSize]member) contender {
			return contender{name, func(ctx context.Context, i int) error {
				in := fleet[rand.N(fleetSize)]
				if rand.N(mix.unsetOneIn) == 0 {
					return in.unset(ctx, names[i])
				}
				k, err := in.get(ctx, names[i], i)
				return check(i, k.ID, err)
			}}
		}
		b.Run(fmt.Sprint("1 in ", mix.unsetOneIn), func(b *testing.B) {
			race{
				title:   fmt.Sprintf("A fleet of %d, 1 call in %d an Unset", fleetSize, mix.unsetOneIn),
				callers: 64, keys: draws, timed: true, contenders: []contender{work("cached", us), work("rueidisaside", them)},
			}.run(b, ratio{of: "cached", to: "rueidisaside", atMost: mix.target})
		})
	}
}

func BenchmarkLeasedMiss(b *testing.B) {
	addr := servers.Redis(b).Addr()
	missing := func(name string, in member) contender {
		return contender{name, func(ctx context.Context, i int) error {
			k, err := in.get(ctx, newKey(), i)
			return check(i, k.ID, err)
		}}
	}
	contenders := []contender{missing("cached", ourMember(b, addr, 0)), missing("rueidisaside", asideMember(b, addr))}
	for _, row := range []struct {
		callers int
		target  float64
	}{{1, 1}, {64, 0.8}} {
		race{title: "A miss with Lease", callers: row.callers, keys: uniform, timed: true, contenders: contenders}.run(b,
			ratio{of: "cached", to: "rueidisaside", atMost: row.target})
	}
}

// BenchmarkHandOver measures how long after a slow load has returned another instance, which waits for it, has the value.
func BenchmarkHandOver(b *testing.B) {
	opts := cached.Options{URL: "redis://" + servers.Redis(b).Addr(), Lease: 2 * time.Second, Near: cached.Near{MaxEntries: 100}}
	fleet := cachetest.Fleet(b, 2, opts)
	delays := overRounds(func(int) float64 {
		key, origin := newKey(), cachetest.NewOrigin(b)
		cachetest.Ask(b.Context(), fleet[0], key, origin.Produce)
		load := origin.Next()
		waiter := cachetest.Ask(b.Context(), fleet[1], key, origin.Produce)
		time.Sleep(400*time.Millisecond + rand.N(250*time.Millisecond))
		start := time.Now()
		load.Return("v")
		waiter.Returns(b, "v", cached.Shared)
		return time.Since(start).Seconds() * 1000
	})
	median := quantile(delays, 0.5)
	fmt.Printf("\nA waiting instance has another's result after %.1f ms, %s\n", median, ratio{atMost: 10}.verdict(median))
	b.ReportMetric(0, "ns/op")
}
