// Package cachedotel reports what caches do as OpenTelemetry metrics and spans.
//
// The counter cached.events and the histogram cached.event.duration have the
// attributes cache.name and cache.event, which is a [cached.EventKind]. The histogram
// cached.mismatch.age has the ages of the values that audits found wrong, and
// cached.local.entries is how many entries the open caches of a name hold in this process.
// Each call of a producer is a span: cached.load under the request that waits for it,
// or cached.refresh in a trace of its own, linked to the request that caused it.
//
// Nothing reported holds a key, a value or the text of an error.
package cachedotel

import (
	"cmp"
	"fmt"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/cached/cached"
)

const (
	scope     = "github.com/cached/cached/cachedotel"
	cacheName = attribute.Key("cache.name")
)

// Options say where telemetry goes. A nil provider means the global one.
type Options struct {
	MeterProvider  metric.MeterProvider
	TracerProvider trace.TracerProvider

	// UntimedHits leaves out of cached.event.duration the hits that are served in
	// this process: from memory, the near tier or what StandbyFor keeps. Timing such
	// a hit costs more than serving it. cached.events still counts every one.
	UntimedHits bool
}

// Observer returns a value for [cached.Options.Observer]. Caches may share it.
func Observer(opts Options) (cached.Observer, error) {
	m, err := newMetrics(cmp.Or(opts.MeterProvider, otel.GetMeterProvider()))
	if err != nil {
		return cached.Observer{}, fmt.Errorf("cachedotel: %w", err)
	}
	t := tracer{cmp.Or(opts.TracerProvider, otel.GetTracerProvider()).Tracer(scope)}
	observer := cached.Observer{OnEvent: m.onEvent, OnLoad: t.onLoad, OnOpen: m.onOpen}
	if opts.UntimedHits {
		observer.OnLocalHits = m.onLocalHits
	}
	return observer, nil
}
