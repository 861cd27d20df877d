package integration

import (
	"context"
	"flag"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	"github.com/cached/cached/integration/servers"
	. "github.com/cached/cached/internal/cachetest"
)

var largeBatch = flag.Bool("large", false, "run TestLargeColdBatchIsStoredWhole at full size, which needs a quiet machine and no -race")

func TestLargeColdBatchIsStoredWhole(t *testing.T) {
	onBoth(t, func(t *testing.T, k kind, s *servers.Server) {
		size, timeout := 20_000, time.Second
		if *largeBatch {
			size, timeout = map[string]int{"redis": 100_000, "memcached": 40_000}[k.name], 100*time.Millisecond
		}
		for _, lease := range []time.Duration{0, 2 * time.Second} {
			opts := cached.Options{URL: k.url(s.Addr()), Timeout: timeout, Lease: lease, MaxLoads: 20}
			opts.Near.MaxEntries = 10_000
			c, keys, start := New(t, opts), Numbers(size), time.Now()
			var calls atomic.Int64
			stop := crowd(t, 2, func(int) {
				_, err := c.GetOrElse(context.Background(), fmt.Sprint("other", calls.Add(1)), Value("v"))
				assert.NoError(t, err)
				time.Sleep(time.Millisecond)
			})
			values, err := c.GetManyOrElse(t.Context(), keys, Echo)
			stop()
			t.Logf("Lease %v: %d keys took %v, beside %d other calls", lease, size, time.Since(start), calls.Load())
			require.NoError(t, err)
			assert.Len(t, values, size)
			assert.Zero(t, c.Stats().BackendErrors)
			stored, err := Open[string](t, c.Name(), cached.Options{URL: opts.URL}).GetMany(t.Context(), keys)
			require.NoError(t, err)
			assert.Equal(t, size, len(stored))
		}
	})
}
