package cachedotel_test

import (
	"context"
	"fmt"
	"log"

	"go.opentelemetry.io/otel/trace"
	"go.opentelemetry.io/otel/trace/noop"

	"github.com/cached/cached"
	"github.com/cached/cached/cachedotel"
)

// A service passes the providers of its SDK, or leaves them out to use the global ones.
// This one prints its spans.
func ExampleObserver() {
	observer, err := cachedotel.Observer(cachedotel.Options{TracerProvider: printingProvider{}, UntimedHits: true})
	if err != nil {
		log.Fatal(err)
	}
	kittens := cached.MustNamed[string]("kittens", cached.Options{URL: "memory://", Observer: observer})
	defer kittens.Close()

	for range 3 {
		_, _ = kittens.GetOrElse(context.Background(), "tom", func(context.Context) (string, error) {
			return "Tom", nil
		})
	}
	fmt.Println("hits:", kittens.Stats().FreshHits)
	// Output:
	// span: cached.load
	// hits: 2
}

type (
	printingProvider struct{ noop.TracerProvider }
	printingTracer   struct{ noop.Tracer }
)

func (printingProvider) Tracer(string, ...trace.TracerOption) trace.Tracer { return printingTracer{} }

func (t printingTracer) Start(
	ctx context.Context, name string, opts ...trace.SpanStartOption,
) (context.Context, trace.Span) {
	fmt.Println("span:", name)
	return t.Tracer.Start(ctx, name, opts...)
}
