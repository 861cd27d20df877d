package sdktest

import (
	"context"
	"fmt"
	"log"

	"go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/cached/cached"
	"github.com/cached/cached/cachedotel"
)

func Example() {
	spans := tracetest.NewSpanRecorder()
	provider := trace.NewTracerProvider(trace.WithSpanProcessor(spans))

	observer, err := cachedotel.Observer(cachedotel.Options{TracerProvider: provider, UntimedHits: true})
	if err != nil {
		log.Fatal(err)
	}
	kittens := cached.MustNamed[string]("kittens", cached.Options{URL: "memory://", Observer: observer})
	defer kittens.Close()

	_, _ = kittens.GetOrElse(context.Background(), "tom", func(context.Context) (string, error) { return "Tom", nil })
	fmt.Println(spans.Ended()[0].Name())
	// Output: cached.load
}
