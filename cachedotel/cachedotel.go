// Package cachedotel reports what caches do as OpenTelemetry metrics and spans.
//
// The counter cached.events and the histogram cached.event.duration have the
// attributes cache.name and cache.event, which is a [cached.EventKind]. Each call
// of a producer is a span: cached.load under the request that waits for it, or
// cached.refresh in a trace of its own, linked to the request that caused it.
//
// Nothing reported holds a key, a value or the text of an error.
package cachedotel

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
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
}

// Observer returns a value for [cached.Options.Observer]. Caches may share it.
func Observer(opts Options) (cached.Observer, error) {
	meter := cmp.Or(opts.MeterProvider, otel.GetMeterProvider()).Meter(scope)
	events, countErr := meter.Int64Counter("cached.events", metric.WithUnit("{event}"),
		metric.WithDescription("What a cache did, by kind."))
	durations, durationErr := meter.Float64Histogram("cached.event.duration", metric.WithUnit("s"),
		metric.WithDescription("How long a read, a producer, a wait or a failed operation took."),
		metric.WithExplicitBucketBoundaries(0.00001, 0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60))
	if err := errors.Join(countErr, durationErr); err != nil {
		return cached.Observer{}, fmt.Errorf("cachedotel: %w", err)
	}
	o := &observer{events: events, durations: durations, tracer: cmp.Or(opts.TracerProvider, otel.GetTracerProvider()).Tracer(scope)}
	return cached.Observer{OnEvent: o.onEvent, OnLoad: o.onLoad}, nil
}

type observer struct {
	events     metric.Int64Counter
	durations  metric.Float64Histogram
	tracer     trace.Tracer
	attributes sync.Map // by series, since a set is costly to make
}

type series struct {
	cache string
	kind  cached.EventKind
}

func (o *observer) onEvent(ctx context.Context, event cached.Event) {
	key := series{event.Cache, event.Kind}
	known, _ := o.attributes.Load(key)
	attributes, ok := known.(metric.MeasurementOption)
	if !ok {
		attributes = metric.WithAttributes(cacheName.String(event.Cache), attribute.Stringer("cache.event", event.Kind))
		o.attributes.Store(key, attributes)
	}
	o.events.Add(ctx, 1, attributes)
	o.durations.Record(ctx, event.Duration.Seconds(), attributes)
}

func (o *observer) onLoad(ctx context.Context, load cached.LoadInfo) (context.Context, func(error)) {
	name, opts := "cached.load", []trace.SpanStartOption{trace.WithAttributes(cacheName.String(load.Cache), attribute.Int("cache.key_count", load.Keys))}
	if load.Refresh {
		// The request does not wait for it, and may be long over when it ends.
		name, opts = "cached.refresh", append(opts, trace.WithNewRoot(), trace.WithLinks(trace.LinkFromContext(ctx)))
	}
	ctx, span := o.tracer.Start(ctx, name, opts...)
	return ctx, func(err error) {
		if err != nil && !errors.Is(err, cached.ErrNotFound) {
			span.SetAttributes(attribute.String("error.type", errorType(err)))
			span.SetStatus(codes.Error, "")
		}
		span.End()
	}
}

// errorType stands in for an error's text, which may hold a key or a password.
func errorType(err error) string {
	switch {
	case errors.As(err, new(*cached.PanicError)):
		return "panic"
	case errors.Is(err, context.DeadlineExceeded):
		return "timeout"
	case errors.Is(err, context.Canceled), errors.Is(err, cached.ErrClosed):
		return "cancelled"
	default:
		return fmt.Sprintf("%T", err)
	}
}
