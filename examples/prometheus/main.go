// Prometheus serves cached greetings, and the cache's metrics for Prometheus.
// alerts.yml has alert rules for them.
//
//	go run ./examples/prometheus
//	curl http://127.0.0.1:8080/hello/tom http://127.0.0.1:8080/metrics
package main

import (
	"context"
	"flag"
	"io"
	"log"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	otelprometheus "go.opentelemetry.io/otel/exporters/prometheus"
	"go.opentelemetry.io/otel/sdk/metric"

	"github.com/cached/cached"
	"github.com/cached/cached/cachedotel"
)

func main() {
	addr := flag.String("addr", "127.0.0.1:8080", "where to listen")
	flag.Parse()
	handler, err := newHandler()
	if err != nil {
		log.Fatal(err)
	}
	server := &http.Server{Addr: *addr, Handler: handler, ReadHeaderTimeout: 5 * time.Second}
	log.Println("listening on", *addr)
	log.Fatal(server.ListenAndServe())
}

// newTelemetry returns an observer for every cache, and the handler that Prometheus scrapes.
func newTelemetry() (cached.Observer, http.Handler, error) {
	registry := prometheus.NewRegistry()
	exporter, err := otelprometheus.New(otelprometheus.WithRegisterer(registry))
	if err != nil {
		return cached.Observer{}, nil, err
	}
	provider := metric.NewMeterProvider(metric.WithReader(exporter))
	observer, err := cachedotel.Observer(cachedotel.Options{MeterProvider: provider, UntimedHits: true})
	return observer, promhttp.HandlerFor(registry, promhttp.HandlerOpts{}), err
}

func newHandler() (http.Handler, error) {
	observer, metrics, err := newTelemetry()
	if err != nil {
		return nil, err
	}
	greetings, err := cached.New[string]("greetings", cached.Options{URL: "memory://", FreshFor: time.Minute, Observer: observer})
	if err != nil {
		return nil, err
	}

	mux := http.NewServeMux()
	mux.Handle("GET /metrics", metrics)
	mux.HandleFunc("GET /hello/{name}", func(w http.ResponseWriter, r *http.Request) {
		name := r.PathValue("name")
		greeting, err := greetings.GetOrElse(r.Context(), name, func(context.Context) (string, error) { return "Hello, " + name + "\n", nil })
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		w.Header().Set("Content-Type", "text/plain; charset=utf-8")
		_, _ = io.WriteString(w, greeting) //nolint:gosec // It is served as plain text.
	})
	return mux, nil
}
