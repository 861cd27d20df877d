// Package backend defines the storage that a cache runs on.
//
// A backend stores bytes and holds no policy: freshness, shared loads,
// timeouts and circuit breaking all live above it. Implement [Backend], add
// whichever optional capabilities the store has, and check the result with
// package backendtest.
package backend

import (
	"context"
	"errors"
	"time"
)

// ErrTooLarge is wrapped by the error for a value that a backend cannot hold.
var ErrTooLarge = errors.New("too large")

// Backend is a store of bytes by key.
//
// Its methods are safe for concurrent use. Any string is a key, the empty one
// included, and distinct keys never collide. A backend keeps no reference to a
// slice that it is given, and never changes one that it has returned. It should
// return when the context ends; a cache stops waiting for it either way.
type Backend interface {
	// Get returns the value of key. A missing key is no error.
	Get(ctx context.Context, key string) (value []byte, found bool, err error)

	// Set stores value for ttl. Zero means no expiry, and a negative ttl
	// expires the key at once. A store with a coarse clock rounds up, never down.
	Set(ctx context.Context, key string, value []byte, ttl time.Duration) error

	// Delete removes key. A missing key is no error.
	Delete(ctx context.Context, key string) error

	// Close releases what the backend opened. It is idempotent.
	Close() error
}
