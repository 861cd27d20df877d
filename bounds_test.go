package cached_test

import (
	"context"
	"os/exec"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	. "github.com/cached/cached/internal/cachetest"
	"github.com/cached/cached/internal/testkit"
)

func TestAMillionKeysStayWithinTheBound(t *testing.T) {
	if testkit.RanApart(t) {
		return
	}
	c := New(t, cached.Options{URL: "memory://?max_entries=1000", FreshFor: time.Nanosecond, NotFoundFor: time.Hour, RetryAfter: time.Hour})
	failing := func(context.Context, []string) (map[string]string, error) { return nil, ErrOrigin }
	nothing := func(context.Context, []string) (map[string]string, error) { return nil, nil }
	churn := func(from, to int) {
		for batch := from / 500; batch < to/500; batch++ {
			keys := make([]string, 500)
			for i := range keys {
				keys[i] = strconv.Itoa(batch*500 + i)
			}
			switch ctx := t.Context(); batch % 8 {
			case 0: // Stored, and then their refresh fails.
				AskMany(ctx, c, Echo, keys...).Ends(t, nil)
				_, _ = c.GetManyOrElse(ctx, keys, failing)
			case 1:
				AskMany(ctx, c, nothing, keys...).Ends(t, nil)
			case 2:
				for _, key := range keys {
					require.NoError(t, c.Unset(ctx, key))
				}
			default:
				AskMany(ctx, c, failing, keys...).Ends(t, ErrOrigin)
			}
		}
	}
	before := testkit.HeapInUse()
	var wg sync.WaitGroup
	wg.Go(func() { churn(0, 500_000) })
	churn(500_000, 1_000_000)
	wg.Wait()
	assert.Less(t, testkit.HeapInUse()-before, int64(4<<20), "4 bytes a key would show")
	runtime.KeepAlive(c)
}

func TestProgramOnMemoryLinksNoClientOrParser(t *testing.T) {
	deps, err := exec.CommandContext(t.Context(), "go", "list", "-deps", ".").Output()
	require.NoError(t, err)
	assert.Contains(t, string(deps), "otter")
	assert.NotRegexp(t, `go-redis|gomemcache|yaml|opentelemetry|goccy|cbor`, string(deps))

	deps, err = exec.CommandContext(t.Context(), "go", "list", "-deps", "./redis", "./memcached").Output()
	require.NoError(t, err)
	assert.NotRegexp(t, `(?m)/cached$`, string(deps))
}

func TestFinishedLoadKeepsNoOlderValueAndNoLaterInvalidation(t *testing.T) {
	for _, lease := range []time.Duration{0, time.Second} {
		synctest.Test(t, func(t *testing.T) {
			c, before := New(t, cached.Options{URL: "memory://", StaleIfError: time.Hour, Lease: lease}), testkit.HeapInUse()
			Set(t, c, "key", strings.Repeat("x", 8<<20), cached.Expire(time.Second))
			pass(time.Second)
			var kept context.Context // as by a value that holds its request
			Serves(t, c, "key", func(ctx context.Context) (string, error) { kept = ctx; return "new", nil }, "new", cached.Loaded)
			loader := cached.NewBatchLoader(c, Echo, cached.Batch{})
			require.Equal(t, "v-other", must(loader.Load(t.Context(), "other")))
			for range 256 {
				require.NoError(t, c.InvalidateTags(t.Context(), strings.Repeat("t", 32<<10)))
			}
			pass(time.Second)
			assert.Less(t, testkit.HeapInUse()-before, int64(4<<20), "Lease %v", lease)
			runtime.KeepAlive([]any{kept, loader})
		})
	}
}
