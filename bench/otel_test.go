package bench

import (
	"runtime"
	"testing"

	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/sdk/metric"

	"github.com/cached/cached"
	"github.com/cached/cached/cachedotel"
)

func BenchmarkTelemetry(b *testing.B) {
	observed := func(name string, untimedHits bool) contender {
		provider := metric.NewMeterProvider(metric.WithReader(metric.NewManualReader()))
		observer, err := cachedotel.Observer(cachedotel.Options{MeterProvider: provider, UntimedHits: untimedHits})
		require.NoError(b, err)
		return ours(name, filled(b, cached.Options{URL: "memory://", Observer: observer}))
	}
	race{title: "Hit in memory with the OpenTelemetry SDK", callers: runtime.GOMAXPROCS(0), keys: zipf, contenders: []contender{
		ours("no telemetry", filled(b, cached.Options{URL: "memory://"})), observed("untimed hits", true), observed("timed hits", false),
	}}.run(b,
		ratio{of: "untimed hits", to: "no telemetry", atMost: 1.5},
		ratio{of: "timed hits", to: "no telemetry", atMost: 4},
	)
}
