// Httpserver serves a slow page through cachedhttp.OnDemand. Requests that
// arrive together share one run, and so show the same number.
//
//	go run ./examples/httpserver
//	curl -Z --parallel-immediate 'http://127.0.0.1:8080/#[1-20]'
package main

import (
	"flag"
	"fmt"
	"log"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/cached/cached/cachedhttp"
)

func main() {
	addr := flag.String("addr", "127.0.0.1:8080", "where to listen")
	flag.Parse()
	server := &http.Server{Addr: *addr, Handler: newHandler(), ReadHeaderTimeout: 5 * time.Second}
	log.Println("listening on", *addr)
	log.Fatal(server.ListenAndServe())
}

func newHandler() http.Handler {
	var runs atomic.Int64
	router := http.NewServeMux()
	router.HandleFunc("GET /", func(w http.ResponseWriter, _ *http.Request) {
		time.Sleep(time.Second)
		_, _ = fmt.Fprintln(w, "run", runs.Add(1))
	})
	merge := cachedhttp.OnDemand(cachedhttp.Options{MaxWaiters: 10_000})
	return merge(router)
}
