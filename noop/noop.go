// Package noop is a backend that stores nothing, for noop:// URLs. It is the
// default. A cache on it still shares one load among simultaneous calls.
package noop

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"time"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/dsn"
)

func init() { backend.Register("noop", open) }

// Backend accepts every write and finds nothing.
type Backend struct{}

// New returns a backend that stores nothing.
func New() *Backend { return &Backend{} }

func open(url string) (backend.Backend, error) {
	b, err := dsn.Parse(url, func(u *dsn.URL) (*Backend, error) {
		return New(), cmp.Or(u.NoAddress(), u.NoMoreParams("none"))
	})
	if err != nil {
		return nil, fmt.Errorf("noop: %w", err)
	}
	return b, nil
}

// Get finds nothing.
func (*Backend) Get(context.Context, string) (value []byte, found bool, err error) {
	return nil, false, nil
}

// Set stores nothing.
func (*Backend) Set(context.Context, string, []byte, time.Duration) error { return nil }

// Delete has nothing to delete.
func (*Backend) Delete(context.Context, string) error { return nil }

// DeletePrefix has nothing to delete.
func (*Backend) DeletePrefix(context.Context, string, time.Duration) error { return nil }

// ListKeys has nothing to list.
func (*Backend) ListKeys(context.Context, string, time.Duration) iter.Seq2[string, error] {
	return func(func(string, error) bool) {}
}

// Close has nothing to release.
func (*Backend) Close() error { return nil }
