// Kittens sends bursts of 1,000 simultaneous requests through a cache to a slow
// origin on loopback, and prints what each burst cost.
//
//	go run ./examples/kittens [-backend URL | -config FILE]
package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"text/tabwriter"
	"time"

	"github.com/cached/cached"
	"github.com/cached/cached/config"
)

func main() {
	url := flag.String("backend", "", "the backend's `URL` (default memory://)")
	file := flag.String("config", "", "a YAML or JSON `file` with the options of the cache \"kittens\"")
	flag.Parse()
	if err := run(context.Background(), *url, *file, os.Stdout); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(ctx context.Context, url, file string, out io.Writer) error {
	opts, err := options(url, file)
	if err != nil {
		return err
	}
	table := tabwriter.NewWriter(out, 0, 0, 3, ' ', 0)
	d := newDemo(opts, table)
	err = d.alone(ctx)
	if err == nil {
		err = d.protected(ctx)
	}
	if err == nil && d.isRemote() {
		err = d.together(ctx)
	}
	return errors.Join(err, table.Flush(), d.close(ctx))
}

func options(url, file string) (cached.Options, error) {
	if file == "" {
		url = cmp.Or(url, "memory://")
		return cached.Options{URL: url, FreshFor: time.Minute, Expire: time.Hour, Timeout: time.Second}, nil
	}
	if url != "" {
		return cached.Options{}, errors.New("give -backend or -config, not both")
	}
	c, err := config.Load(file)
	if err != nil {
		return cached.Options{}, err
	}
	return c.Options("kittens")
}
