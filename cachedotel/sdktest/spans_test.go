package sdktest

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
	"go.opentelemetry.io/otel/trace"

	"github.com/cached/cached"
	"github.com/cached/cached/cachedotel"
	. "github.com/cached/cached/internal/cachetest"
)

func traced(t *testing.T, run func(*testing.T, context.Context, *Cache, *tracetest.SpanRecorder)) {
	synctest.Test(t, func(t *testing.T) {
		spans := tracetest.NewSpanRecorder()
		provider := sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(spans))
		ctx, request := provider.Tracer("test").Start(t.Context(), "request")
		defer request.End()
		run(t, ctx, kittens(t, observer(t, cachedotel.Options{TracerProvider: provider})), spans)
	})
}

func TestLoadIsAChildAndRefreshIsLinked(t *testing.T) {
	traced(t, func(t *testing.T, ctx context.Context, c *Cache, spans *tracetest.SpanRecorder) {
		var seen []trace.SpanContext
		for range 2 {
			Ask(ctx, c, "tom", func(ctx context.Context) (string, error) {
				seen = append(seen, trace.SpanContextFromContext(ctx))
				return "v", nil
			}).Ends(t, nil)
			time.Sleep(time.Minute)
		}
		synctest.Wait()
		require.Len(t, spans.Ended(), 2)
		request, load, refresh := trace.SpanContextFromContext(ctx), spans.Ended()[0], spans.Ended()[1]
		assert.Equal(t, []string{"cached.load", "cached.refresh"}, []string{load.Name(), refresh.Name()})
		assert.Equal(t, []trace.SpanContext{load.SpanContext(), refresh.SpanContext()}, seen)
		assert.Equal(t, request, load.Parent())
		assert.NotEqual(t, request.TraceID(), refresh.SpanContext().TraceID())
		assert.Equal(t, request, refresh.Links()[0].SpanContext)
	})
}

func TestSpansTellOfFailureWithoutKeysOrTheErrorsText(t *testing.T) {
	for want, produce := range map[string]cached.Producer[string]{
		"":                    Failure(cached.ErrNotFound),
		"*errors.errorString": Failure(errors.New("hunter2")),
		"*fs.PathError": Failure(
			fmt.Errorf("hunter2: %w", fmt.Errorf("read: %w", &fs.PathError{Err: ErrOrigin}))),
		"*net.DNSError": Failure(
			errors.Join(fmt.Errorf("%w, then %w", &net.DNSError{Name: "hunter2"}, ErrOrigin), ErrOrigin)),
		"*fmt.wrapError": Failure(fmt.Errorf("hunter2: %w", error(nil))),
		"cancelled":      Failure(context.Canceled),
		"panic":          func(context.Context) (string, error) { panic("hunter2") },
		"timeout":        func(ctx context.Context) (string, error) { <-ctx.Done(); return "", ctx.Err() },
	} {
		traced(t, func(t *testing.T, ctx context.Context, c *Cache, spans *tracetest.SpanRecorder) {
			_, err := c.GetOrElse(ctx, "hunter2", produce)
			require.Error(t, err)
			synctest.Wait()
			span := spans.Ended()[0]
			assert.Equal(t, want != "", span.Status().Code == codes.Error)
			attributes := attribute.NewSet(span.Attributes()...)
			got, _ := attributes.Value("error.type")
			assert.Equal(t, want, got.AsString())
			assert.NotContains(t, fmt.Sprint(span.Name(), span.Attributes(), span.Events(), span.Status()), "hunter2")
		})
	}
}
