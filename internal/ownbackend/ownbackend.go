// Package ownbackend lets a cache use what this module's backends can do beyond
// package backend's interfaces, without making that a part of their public API.
package ownbackend

import (
	"context"

	"github.com/cached/cached/backend"
)

// Verb is the method of a backend that a Write stands for.
type Verb uint8

// The verbs. The zero one is Set.
const (
	Delete Verb = iota + 1
	Swap
)

// Write is one write of many.
type Write struct {
	Verb         Verb
	backend.Item        // a Delete has a negative TTL
	Old          []byte // of a Swap
}

// Written is the outcome of a Write.
type Written struct {
	OK  bool // a Swap took place
	Err error
}

// Set is what one backend offers. A field is zero where it offers nothing.
type Set struct {
	// Database is the number of the database that holds the keys.
	Database string
	// GetPrimary is GetMany from the masters, on a backend that reads from replicas.
	GetPrimary func(ctx context.Context, keys []string) []backend.Result
	// WriteMany makes writes in one trip per server, those of one key in order, and returns an outcome for each.
	WriteMany func(ctx context.Context, writes []Write) []Written
	// Refused reports whether err is a healthy server's refusal to serve a key.
	Refused func(err error) bool
	// Advice returns what reads have shown the user should change, or "".
	Advice func() string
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
