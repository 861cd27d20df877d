package cachedotel

import (
	"context"
	"errors"
	"runtime"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/cached/cached"
	"github.com/cached/cached/internal/counter"
)

// metrics is what caches refer to. The provider refers only to the tallies,
// so metrics is garbage once no cache can report to it.
type metrics struct {
	*tallies
	durations metric.Float64Histogram
	ages      metric.Float64Histogram // of wrong values
	open      *openCaches
}

// The bounds of the histograms' buckets, in seconds.
var (
	durationBuckets = []float64{
		0.00001, 0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60,
	}
	ageBuckets = []float64{1, 5, 15, 60, 300, 900, 1800, 3600, 3 * 3600, 6 * 3600, 12 * 3600, 24 * 3600}
)

func newMetrics(provider metric.MeterProvider) (*metrics, error) {
	const eventsName = "cached.events"
	meter := provider.Meter(scope)
	events, countErr := meter.Int64Counter(eventsName, metric.WithUnit("{event}"),
		metric.WithDescription("What a cache did, by kind."))
	durations, durationErr := meter.Float64Histogram("cached.event.duration", metric.WithUnit("s"),
		metric.WithDescription("How long a read, a producer, a wait or a failed operation took."),
		metric.WithExplicitBucketBoundaries(durationBuckets...))
	ages, ageErr := meter.Float64Histogram("cached.mismatch.age", metric.WithUnit("s"),
		metric.WithDescription("How long ago a value that an audit found wrong was stored."),
		metric.WithExplicitBucketBoundaries(ageBuckets...))
	// It is no Gauge, of which only the last value counts: those of several caches and observers add up.
	entries, entriesErr := meter.Int64ObservableUpDownCounter("cached.local.entries", metric.WithUnit("{entry}"),
		metric.WithDescription("How many entries a cache holds in this process."))

	// A callback needs an observable instrument. This one gets no value, so it is never exported.
	// It has the counter's name, so that a view which keeps the counter keeps the callback,
	// and a meter of its own, where that name is no duplicate.
	flusher := provider.Meter(scope, metric.WithInstrumentationAttributes(attribute.Bool("flusher", true)))
	trigger, triggerErr := flusher.Int64ObservableCounter(eventsName)
	if err := errors.Join(countErr, durationErr, ageErr, entriesErr, triggerErr); err != nil {
		return nil, err
	}
	ts := &tallies{events: events}
	callback, err := flusher.RegisterCallback(func(ctx context.Context, _ metric.Observer) error {
		ts.flush(ctx)
		return nil
	}, trigger)
	if err != nil {
		return nil, err
	}

	open := &openCaches{entries: entries}
	gauge, err := meter.RegisterCallback(open.observe, entries)
	if err != nil {
		return nil, errors.Join(err, callback.Unregister())
	}

	m := &metrics{ts, durations, ages, open}
	// An Observer has no Close, and a program may make one for each of its caches.
	runtime.AddCleanup(m, func(ts *tallies) {
		ts.flush(context.Background())
		if err := errors.Join(callback.Unregister(), gauge.Unregister()); err != nil {
			otel.Handle(err)
		}
	}, ts)
	return m, nil
}

func (m *metrics) onEvent(ctx context.Context, event cached.Event) {
	t, kind := m.of(event.Cache), event.Kind
	if kind < 0 || kind >= counter.Size { // No cache has such a kind, but anyone may call OnEvent.
		kind = 0
	}
	switch kind {
	case cached.EventFreshHit, cached.EventStaleHit, cached.EventNearHit, cached.EventStandbyHit:
		m.countHit(t, kind)
	case cached.EventEviction:
		m.events.Add(ctx, 1, t.series[kind].add...)
		return // It has no duration.
	default:
		m.events.Add(ctx, 1, t.series[kind].add...)
	}
	histogram := m.durations
	if kind == cached.EventMismatch {
		histogram = m.ages
	}
	histogram.Record(ctx, event.Duration.Seconds(), t.series[kind].record...)
}

func (m *metrics) onLocalHits(cache string) func(cached.EventKind) {
	t := m.of(cache)
	return func(kind cached.EventKind) { m.countHit(t, kind) }
}

func (m *metrics) countHit(t *tally, kind cached.EventKind) {
	t.hits.Inc(int(kind))
	runtime.KeepAlive(m) // The last flush must come after the last hit.
}
