package cachedotel

import (
	"context"
	"errors"
	"fmt"
	"io"
	"reflect"
	"slices"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/trace"

	"github.com/cached/cached"
)

type tracer struct{ trace.Tracer }

func (t tracer) onLoad(ctx context.Context, load cached.LoadInfo) (context.Context, func(error)) {
	name := "cached.load"
	attributes := trace.WithAttributes(cacheName.String(load.Cache), attribute.Int("cache.key_count", load.Keys))
	opts := []trace.SpanStartOption{attributes}
	if load.Refresh {
		// The request does not wait for it, and may be long over when it ends.
		name = "cached.refresh"
		opts = append(opts, trace.WithNewRoot(), trace.WithLinks(trace.LinkFromContext(ctx)))
	}
	ctx, span := t.Start(ctx, name, opts...)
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
		return fmt.Sprintf("%T", cause(err))
	}
}

// cause looks through fmt.Errorf and errors.Join, whose types say nothing of what failed.
// Of several errors it follows the first.
func cause(err error) error {
	if !slices.Contains(plainWrappers, reflect.TypeOf(err)) {
		return err
	}
	inner := errors.Unwrap(err)
	if many, ok := err.(interface{ Unwrap() []error }); ok && len(many.Unwrap()) > 0 {
		inner = many.Unwrap()[0]
	}
	if inner == nil { // %w was given nil.
		return err
	}
	return cause(inner)
}

var plainWrappers = []reflect.Type{
	reflect.TypeOf(fmt.Errorf("%w", io.EOF)),
	reflect.TypeOf(fmt.Errorf("%w%w", io.EOF, io.EOF)),
	reflect.TypeOf(errors.Join(io.EOF, io.EOF)),
}
