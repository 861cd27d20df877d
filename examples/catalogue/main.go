// Catalogue is a product service on SQLite. Any number of its processes share one cache.
//
//	cd examples/catalogue
//	go run . -db catalogue.db -cache memory://
//	curl -X PUT -d '{"name":"Red kettle","cents":2500}' http://127.0.0.1:8080/products/1
//	curl 'http://127.0.0.1:8080/products?id=1&id=2'
//	curl 'http://127.0.0.1:8080/search?word=kettle'
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"net"
	"net/http"
	"os"
	"os/signal"
	"syscall"
	"time"

	_ "github.com/cached/cached/redis"
)

func main() {
	addr := flag.String("addr", "127.0.0.1:8080", "where to listen")
	file := flag.String("db", "catalogue.db", "the SQLite file, which is made if it is missing")
	url := flag.String("cache", "memory://", "the cache's backend; several processes need a redis:// URL")
	flag.Parse()
	if err := run(*addr, *file, *url); err != nil {
		log.Fatal(err)
	}
}

func run(addr, file, url string) (err error) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()

	db, err := openDatabase(ctx, file)
	if err != nil {
		return fmt.Errorf("open %s: %w", file, err)
	}
	defer func() { err = errors.Join(err, db.Close()) }()

	// It closes before the database, which its background refreshes use.
	c, err := newCatalogue(db, url)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, c.close()) }()

	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", addr)
	if err != nil {
		return err
	}
	fmt.Println("listening on", listener.Addr())
	server, failed := &http.Server{Handler: routes(c), ReadHeaderTimeout: 5 * time.Second}, make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
		grace, cancel := context.WithTimeout(context.Background(), 10*time.Second)
		defer cancel()
		return server.Shutdown(grace)
	}
}
