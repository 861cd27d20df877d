// Catalogue is a product service on SQLite. Any number of its processes share one cache.
//
//	cd examples/catalogue
//	go run . -db catalogue.db -cache memory://
//	curl -X PUT -d '{"name":"Red kettle","cents":2500}' http://127.0.0.1:8080/products/1
//	curl 'http://127.0.0.1:8080/products?id=1&id=2'
//	curl 'http://127.0.0.1:8080/search?word=kettle'
//	curl 'http://127.0.0.1:8080/page?id=1&id=2'
//	curl -X POST 'http://127.0.0.1:8080/products/1/discount?cents=500'
package main

import (
	"cmp"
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

// settings are the command line's flags.
type settings struct {
	addr, file, replicaFile, cacheURL, modeFile string

	replicaLag time.Duration
	audit      float64
}

func main() {
	var s settings
	flag.StringVar(&s.addr, "addr", "127.0.0.1:8080", "where to listen")
	flag.StringVar(&s.file, "db", "catalogue.db", "the SQLite file, which is made if it is missing")
	flag.StringVar(&s.replicaFile, "replica", "",
		"a copy of that file to read from, which something else keeps up to date")
	flag.DurationVar(&s.replicaLag, "replica-lag", 0, "how far that copy can trail")
	flag.StringVar(&s.cacheURL, "cache", "memory://", "the cache's backend; several processes need a redis:// URL")
	flag.Float64Var(&s.audit, "audit", 0.01, "the share of hits to check against the database")
	flag.StringVar(&s.modeFile, "mode-file", "",
		"a feature flag: a file that says on, shadow or off, read every second")
	flag.Parse()
	if err := run(s); err != nil {
		log.Fatal(err)
	}
}

func run(s settings) (err error) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()

	db, err := openDatabase(ctx, s.file, cmp.Or(s.replicaFile, s.file))
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, db.Close()) }()

	// It closes before the database, which its background refreshes use.
	c, err := newCatalogue(db, s)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, c.close()) }()

	if s.modeFile != "" {
		if err := c.applyFlag(s.modeFile); err != nil {
			return err
		}
		go c.followFlag(ctx, s.modeFile)
	}

	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", s.addr)
	if err != nil {
		return err
	}
	fmt.Println("listening on", listener.Addr())
	server := &http.Server{Handler: routes(c), ReadHeaderTimeout: 5 * time.Second}
	failed := make(chan error, 1)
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
