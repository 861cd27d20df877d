package cachedotel

import (
	"context"
	"sync"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/cached/cached"
	"github.com/cached/cached/internal/counter"
)

// tallies keeps hits away from the SDK's counter, which costs as much as a hit
// and which all cores fight over. They are added to it when metrics are collected.
type tallies struct {
	events  metric.Int64Counter
	byCache sync.Map   // *tally by name
	mu      sync.Mutex // guards each tally's flushed
}

// tally is the hits and the attributes of one cache, by kind.
type tally struct {
	hits    counter.Set
	flushed [counter.Size]uint64
	series  [counter.Size]series
}

// series holds attributes as the instruments take them, so that an event allocates nothing.
type series struct {
	add    []metric.AddOption
	record []metric.RecordOption
}

func (ts *tallies) of(cache string) *tally {
	known, ok := ts.byCache.Load(cache)
	if !ok {
		t := new(tally)
		for kind := range t.series {
			event := attribute.Stringer("cache.event", cached.EventKind(kind))
			attributes := metric.WithAttributes(cacheName.String(cache), event)
			t.series[kind] = series{[]metric.AddOption{attributes}, []metric.RecordOption{attributes}}
		}
		known, _ = ts.byCache.LoadOrStore(cache, t)
	}
	return known.(*tally) //nolint:forcetypeassert // Nothing else is stored.
}

func (ts *tallies) flush(ctx context.Context) {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	for _, known := range ts.byCache.Range {
		t := known.(*tally) //nolint:forcetypeassert // Nothing else is stored.
		for kind, flushed := range t.flushed {
			if hits := t.hits.Load(kind); hits > flushed {
				t.flushed[kind] = hits
				added := int64(hits - flushed) //nolint:gosec // No count reaches 2^63.
				ts.events.Add(ctx, added, t.series[kind].add...)
			}
		}
	}
}
