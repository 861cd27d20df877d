package sdktest

import (
	"context"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"

	"github.com/cached/cached"
	"github.com/cached/cached/cachedotel"
	. "github.com/cached/cached/internal/cachetest"
)

func observer(t *testing.T, opts cachedotel.Options) cached.Observer {
	observer, err := cachedotel.Observer(opts)
	require.NoError(t, err)
	return observer
}

func kittens(t *testing.T, observer cached.Observer) *Cache {
	return Open[string](t, "kittens", cached.Options{URL: "memory://", FreshFor: time.Minute, Observer: observer})
}

func metered(opts ...sdkmetric.Option) (metric.MeterProvider, sdkmetric.Reader) {
	reader := sdkmetric.NewManualReader()
	return sdkmetric.NewMeterProvider(append(opts, sdkmetric.WithReader(reader))...), reader
}

// byKind has a number for each kind of event of the cache "kittens".
type byKind = map[string]float64

type collection struct {
	counted, timed, seconds byKind
	ages                    []metricdata.HistogramDataPoint[float64]
}

func collect(t *testing.T, reader sdkmetric.Reader) collection {
	var data metricdata.ResourceMetrics
	require.NoError(t, reader.Collect(t.Context(), &data))
	kind := func(set attribute.Set) string {
		event, _ := set.Value("cache.event")
		assert.Equal(t, []attribute.KeyValue{
			{Key: "cache.event", Value: event}, attribute.String("cache.name", "kittens"),
		}, set.ToSlice())
		return event.AsString()
	}
	c, seen := collection{byKind{}, byKind{}, byKind{}, nil}, map[string]bool{}
	for _, scope := range data.ScopeMetrics {
		for _, m := range scope.Metrics {
			require.False(t, seen[m.Name], "%s is exported twice", m.Name)
			seen[m.Name] = true
			if m.Name == "cached.events" {
				for _, point := range m.Data.(metricdata.Sum[int64]).DataPoints {
					c.counted[kind(point.Attributes)] = float64(point.Value)
				}
				continue
			}
			if m.Name == "cached.local.entries" {
				continue
			}
			if m.Name == "cached.mismatch.age" {
				c.ages = m.Data.(metricdata.Histogram[float64]).DataPoints
				continue
			}
			require.Equal(t, "cached.event.duration", m.Name)
			for _, point := range m.Data.(metricdata.Histogram[float64]).DataPoints {
				c.timed[kind(point.Attributes)], c.seconds[kind(point.Attributes)] = float64(point.Count), point.Sum
			}
		}
	}
	return c
}

func timedOrNot(t *testing.T, run func(*testing.T, bool)) {
	t.Run("timed", func(t *testing.T) { run(t, false) })
	t.Run("untimed", func(t *testing.T) { run(t, true) })
}

func TestMetricsAreByCacheAndKindWithDurations(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		provider, reader := metered()
		c := kittens(t, observer(t, cachedotel.Options{MeterProvider: provider}))
		for _, key := range []string{"tom", "tom", "tom", "tim"} {
			Ask(t.Context(), c, key, func(context.Context) (string, error) {
				time.Sleep(time.Second)
				return "v", nil
			}).Ends(t, nil)
		}
		counts := byKind{"miss": 2, "load": 2, "fresh_hit": 2}
		assert.Equal(t, collection{counts, counts, byKind{"miss": 0, "load": 2, "fresh_hit": 0}, nil},
			collect(t, reader))
	})
}

func TestAuditsAndBypassesAreCountedAndAWrongValuesAgeIsNoDuration(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		provider, reader := metered()
		observer := observer(t, cachedotel.Options{MeterProvider: provider})
		c := Open[string](t, "kittens", cached.Options{URL: "memory://", Audit: 1, Observer: observer})
		Set(t, c, "tom", "old")
		Set(t, c, "tim", "new")
		time.Sleep(2 * time.Hour)
		Serves(t, c, "tom", Value("new"), "old", cached.Fresh)
		Serves(t, c, "tim", Value("new"), "new", cached.Fresh)
		Ask(cached.Bypass(t.Context()), c, "tom", Value("mine")).Ends(t, nil)
		synctest.Wait()

		got := collect(t, reader)
		assert.Equal(t, byKind{"fresh_hit": 2, "refresh": 2, "audit": 2, "mismatch": 1, "bypass": 1}, got.counted)
		assert.NotContains(t, got.timed, "mismatch")
		require.Len(t, got.ages, 1)
		age := got.ages[0]
		assert.InDelta(t, 7200, age.Sum, 0.01)
		assert.EqualValues(t, 1, age.BucketCounts[slices.Index(age.Bounds, 3*3600)])
	})
}

func TestUntimedHitsAreCountedAndOnlyAServersAreTimed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		provider, reader := metered()
		observer := observer(t, cachedotel.Options{MeterProvider: provider, UntimedHits: true})
		opts := cached.Options{Backend: NewSpy(t), FreshFor: time.Minute, Observer: observer}
		remote := Open[string](t, "kittens", opts)
		opts.Near = cached.Near{MaxEntries: 10, For: time.Hour}
		near, memory := Open[string](t, "kittens", opts), kittens(t, observer)
		synctest.Wait()
		Set(t, remote, "tom", "v")
		Set(t, memory, "tom", "v")
		for range 3 {
			Holds(t, near, "tom", "v")
			Serves(t, memory, "tom", Value("new"), "v", cached.Fresh)
		}
		time.Sleep(time.Minute)
		Holds(t, memory, "tom", "v")

		got := collect(t, reader)
		assert.Equal(t, byKind{"fresh_hit": 6, "near_hit": 2, "stale_hit": 1}, got.counted)
		assert.Equal(t, byKind{"fresh_hit": 1}, got.timed)
	})
}

func hit(t *testing.T, c *Cache, times int) {
	for range times {
		_, err := c.GetOrElse(t.Context(), "tom", Failure(ErrOrigin))
		assert.NoError(t, err)
	}
}

func TestCountsAreExactForEveryReaderWhileHitsGoOn(t *testing.T) {
	timedOrNot(t, func(t *testing.T, untimed bool) {
		alwaysDelta := func(sdkmetric.InstrumentKind) metricdata.Temporality {
			return metricdata.DeltaTemporality
		}
		deltas := sdkmetric.NewManualReader(sdkmetric.WithTemporalitySelector(alwaysDelta))
		provider, totals := metered(sdkmetric.WithReader(deltas))
		var callers sync.WaitGroup
		for range 2 {
			c := kittens(t, observer(t, cachedotel.Options{MeterProvider: provider, UntimedHits: untimed}))
			Set(t, c, "tom", "v", cached.FreshFor(time.Hour))
			for range 4 {
				callers.Go(func() { hit(t, c, 1000) })
			}
		}
		var counted, timed float64
		for hits, last := Go(func() error { callers.Wait(); return nil }), false; !last; {
			select {
			case <-hits.Done:
				last = true
			default:
				collect(t, totals)
			}
			delta := collect(t, deltas)
			counted, timed = counted+delta.counted["fresh_hit"], timed+delta.timed["fresh_hit"]
		}
		assert.EqualValues(t, 8000, counted)
		assert.Equal(t, map[bool]float64{false: 8000, true: 0}[untimed], timed)
		assert.Equal(t, byKind{"fresh_hit": 8000}, collect(t, totals).counted)
	})
}

func TestViewThatKeepsOnlyTheCounterKeepsItsHits(t *testing.T) {
	timedOrNot(t, func(t *testing.T, untimed bool) {
		provider, reader := metered(sdkmetric.WithView(func(i sdkmetric.Instrument) (sdkmetric.Stream, bool) {
			return sdkmetric.Stream{Name: i.Name, Aggregation: sdkmetric.AggregationDrop{}}, i.Name != "cached.events"
		}))
		c := kittens(t, observer(t, cachedotel.Options{MeterProvider: provider, UntimedHits: untimed}))
		Set(t, c, "tom", "v", cached.FreshFor(time.Hour))
		hit(t, c, 3)
		assert.Equal(t, collection{byKind{"fresh_hit": 3}, byKind{}, byKind{}, nil}, collect(t, reader))
	})
}

// watched is a provider that counts the callbacks that it holds.
type (
	watched struct {
		metric.MeterProvider
		callbacks atomic.Int64
	}
	watchedMeter struct {
		metric.Meter
		provider *watched
	}
	watchedRegistration struct {
		metric.Registration
		provider *watched
	}
)

func (w *watched) Meter(name string, opts ...metric.MeterOption) metric.Meter {
	return watchedMeter{w.MeterProvider.Meter(name, opts...), w}
}

func (m watchedMeter) RegisterCallback(f metric.Callback, of ...metric.Observable) (metric.Registration, error) {
	m.provider.callbacks.Add(1)
	registration, err := m.Meter.RegisterCallback(f, of...)
	return watchedRegistration{registration, m.provider}, err
}

func (r watchedRegistration) Unregister() error {
	defer r.provider.callbacks.Add(-1)
	return r.Registration.Unregister()
}

func TestCacheThatIsGoneLeavesItsHitsAndNoCallback(t *testing.T) {
	sdk, reader := metered()
	provider := &watched{MeterProvider: sdk}
	c, err := cached.New[string]("kittens", cached.Options{
		URL: "memory://", Observer: observer(t, cachedotel.Options{MeterProvider: provider, UntimedHits: true}),
	})
	require.NoError(t, err)
	Set(t, c, "tom", "v")
	runtime.GC()
	hit(t, c, 3)
	require.EqualValues(t, 2, provider.callbacks.Load())
	require.NoError(t, c.Close())

	Until(t, "the callback is gone", func() bool { runtime.GC(); return provider.callbacks.Load() == 0 })
	assert.Equal(t, byKind{"fresh_hit": 3}, collect(t, reader).counted)
}

func TestHitAllocatesNothing(t *testing.T) {
	timedOrNot(t, func(t *testing.T, untimed bool) {
		provider, _ := metered()
		c := kittens(t, observer(t, cachedotel.Options{MeterProvider: provider, UntimedHits: untimed}))
		Set(t, c, "tom", "v", cached.FreshFor(time.Hour))
		ctx, produce := t.Context(), Failure(ErrOrigin)
		assert.Zero(t, testing.AllocsPerRun(1000, func() { _, _ = c.GetOrElse(ctx, "tom", produce) }))
	})
}
