package bench

import (
	"context"
	"fmt"
	"os"
	"sync/atomic"
	"testing"
	"text/tabwriter"
	"time"

	rediscache "github.com/go-redis/cache/v9"
	"github.com/stretchr/testify/require"
	"github.com/viccon/sturdyc"

	"github.com/cached/cached/integration/servers"
	"github.com/cached/cached/internal/cachetest"
)

const (
	deployKeys   = 10
	deployRounds = 300
	deployPause  = 10 * time.Millisecond
)

// The two releases of a deploy differ in the name of a field.
type (
	oldPrice struct{ Price int }
	newPrice struct{ Cents int }
)

// instance reads a key, and reports whether it got the origin's value.
type instance func(ctx context.Context, key string) (right bool, err error)

// release opens an instance on the Redis at addr.
type release func(tb testing.TB, addr string, loads *atomic.Int64) instance

// BenchmarkDeploy has two instances on one Redis read the same hot keys, with and without a renamed field.
func BenchmarkDeploy(b *testing.B) {
	w := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	defer w.Flush()
	fmt.Fprintf(w, "\nRolling deploy, %d reads\tloads with no change\tloads with a renamed field\twrong values\n", 2*deployKeys*deployRounds)
	before, after := oldPrice{7}, newPrice{7}
	for _, setup := range []struct {
		name      string
		old, next release
	}{
		{"cached", oursInDeploy(before), oursInDeploy(after)},
		{"go-redis/cache", redisCacheInDeploy(before), redisCacheInDeploy(after)},
		{"sturdyc", sturdycInDeploy(before), sturdycInDeploy(after)},
	} {
		usual, _ := runDeploy(b, setup.old, setup.old)
		loads, wrong := runDeploy(b, setup.old, setup.next)
		fmt.Fprintf(w, "  %s\t%d\t%d\t%d\n", setup.name, usual, loads, wrong)
	}
	b.ReportMetric(0, "ns/op")
}

func runDeploy(tb testing.TB, first, second release) (_ int64, wrong int) {
	var loads atomic.Int64
	addr := servers.Redis(tb, "--save", "").Addr()
	fleet := []instance{first(tb, addr, &loads), second(tb, addr, &loads)}
	for range deployRounds {
		for _, read := range fleet {
			for _, key := range keys[:deployKeys] {
				right, err := read(tb.Context(), key)
				require.NoError(tb, err)
				if !right {
					wrong++
				}
			}
			time.Sleep(deployPause / 2)
		}
	}
	return loads.Load(), wrong
}

func counted[V any](row V, loads *atomic.Int64) func(context.Context) (V, error) {
	return func(context.Context) (V, error) {
		loads.Add(1)
		return row, nil
	}
}

func oursInDeploy[V comparable](row V) release {
	return func(tb testing.TB, addr string, loads *atomic.Int64) instance {
		c := cachetest.Open[V](tb, "prices", production(addr))
		return func(ctx context.Context, key string) (bool, error) {
			got, err := c.GetOrElse(ctx, key, counted(row, loads))
			return got == row, err
		}
	}
}

func redisCacheInDeploy[V comparable](row V) release {
	return func(tb testing.TB, addr string, loads *atomic.Int64) instance {
		c := rediscache.New(&rediscache.Options{Redis: promptClient(tb, addr)})
		load := func(item *rediscache.Item) (any, error) { return counted(row, loads)(item.Context()) }
		return func(ctx context.Context, key string) (bool, error) {
			var got V
			err := c.Once(&rediscache.Item{Ctx: ctx, Key: key, Value: &got, TTL: expire, Do: load})
			return got == row, err
		}
	}
}

func sturdycInDeploy[V comparable](row V) release {
	return func(tb testing.TB, addr string, loads *atomic.Int64) instance {
		c := sturdyc.New[V](capacity, 64, expire, 10,
			sturdyc.WithDistributedStorage(sturdycRedis{client: promptClient(tb, addr)}),
			sturdyc.WithNoContinuousEvictions(), // Nothing could stop that goroutine.
		)
		return func(ctx context.Context, key string) (bool, error) {
			got, err := c.GetOrFetch(ctx, key, counted(row, loads))
			return got == row, err
		}
	}
}
