package sdktest

import (
	"runtime"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"

	"github.com/cached/cached"
	"github.com/cached/cached/cachedotel"
	. "github.com/cached/cached/internal/cachetest"
)

func localEntries(t *testing.T, reader sdkmetric.Reader) (values []int64) {
	var data metricdata.ResourceMetrics
	require.NoError(t, reader.Collect(t.Context(), &data))
	for _, scope := range data.ScopeMetrics {
		for _, m := range scope.Metrics {
			if m.Name == "cached.local.entries" {
				for _, point := range m.Data.(metricdata.Sum[int64]).DataPoints {
					values = append(values, point.Value)
				}
			}
		}
	}
	return values
}

func TestLocalEntriesAreThoseOfTheOpenCachesOfAName(t *testing.T) {
	provider, reader := metered()
	opts := cachedotel.Options{MeterProvider: provider}
	shared := observer(t, opts)
	caches := []*Cache{kittens(t, shared), kittens(t, shared), kittens(t, observer(t, opts))}
	for _, c := range caches {
		Set(t, c, "tom", "v")
	}
	runtime.GC()
	for i, want := range [][]int64{{3}, {2}, {1}} {
		assert.Equal(t, want, localEntries(t, reader))
		require.NoError(t, caches[i].Close())
	}
	assert.Empty(t, localEntries(t, reader))
}

func TestEvictionsAreCounted(t *testing.T) {
	provider, reader := metered()
	observer := observer(t, cachedotel.Options{MeterProvider: provider})
	c := Open[string](t, "kittens", cached.Options{URL: "memory://?max_entries=10", Observer: observer})
	for _, key := range Numbers(50) {
		Set(t, c, key, "v")
	}
	Until(t, "every eviction is counted", func() bool { return collect(t, reader).counted["eviction"] == 40 })
	assert.Equal(t, []int64{10}, localEntries(t, reader))
	assert.NotContains(t, collect(t, reader).timed, "eviction")
}
