package cachedotel

import (
	"context"
	"sync"
	"weak"

	"go.opentelemetry.io/otel/metric"

	"github.com/cached/cached"
)

// openCaches reports what caches hold. It keeps none alive that was dropped without Close.
type openCaches struct {
	entries metric.Int64ObservableUpDownCounter
	all     sync.Map // a set of weak.Pointer[openCache]
}

type openCache struct {
	name  string
	stats func() cached.Stats
}

// onOpen leaves the one strong reference in the func that the cache keeps.
func (m *metrics) onOpen(name string, stats func() cached.Stats) (closed func()) {
	c := &openCache{name, stats}
	m.open.all.Store(weak.Make(c), nil)
	return func() { m.open.all.Delete(weak.Make(c)) }
}

func (o *openCaches) observe(_ context.Context, observer metric.Observer) error {
	byName := map[string]int64{}
	for key := range o.all.Range {
		c := key.(weak.Pointer[openCache]).Value() //nolint:forcetypeassert // Nothing else is stored.
		if c == nil {
			o.all.Delete(key)
			continue
		}
		byName[c.name] += int64(c.stats().LocalEntries) //nolint:gosec // No count reaches 2^63.
	}
	for name, entries := range byName {
		observer.ObserveInt64(o.entries, entries, metric.WithAttributes(cacheName.String(name)))
	}
	return nil
}
