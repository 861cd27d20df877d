// Package extras lets a cache use what this module's backends can do beyond
// package backend's interfaces, without making that a part of their public API.
package extras

import (
	"context"

	"github.com/cached/cached/backend"
)

// Swap is one compare-and-swap of many. Its fields are the arguments of [backend.Swapper.Swap].
type Swap struct {
	backend.Item
	Old []byte
}

// Swapped is the outcome of a Swap.
type Swapped struct {
	OK  bool
	Err error
}

// Set is what one backend offers. A field is zero where it offers nothing.
type Set struct {
	// Database is the number of the database that holds the keys.
	Database string
	// GetPrimary is GetMany from the masters, on a backend that reads from replicas.
	GetPrimary func(ctx context.Context, keys []string) []backend.Result
	// SwapMany makes swaps in one trip per server, and returns an outcome for each, in order.
	SwapMany func(ctx context.Context, swaps []Swap) []Swapped
}

var finders []func(backend.Backend) (Set, bool)

// Register says what backends of type B offer. Only an init function may call it.
func Register[B backend.Backend](offer func(B) Set) {
	finders = append(finders, func(b backend.Backend) (Set, bool) {
		if own, ok := b.(B); ok {
			return offer(own), true
		}
		return Set{}, false
	})
}

// Of returns what b offers. A backend that wraps another offers nothing, so that it sees every call.
func Of(b backend.Backend) Set {
	for _, find := range finders {
		if set, ok := find(b); ok {
			return set
		}
	}
	return Set{}
}
