package backend

import (
	"context"
	"iter"
	"time"
)

// MultiGetter reads many keys in one trip per server. A cache uses it for
// batches, and to merge simultaneous reads.
type MultiGetter interface {
	// GetMany returns one result for each key, in order. Keys may repeat.
	GetMany(ctx context.Context, keys []string) []Result
}

// Result is the outcome of reading one key of many.
type Result struct {
	Value []byte
	Found bool
	Err   error
}

// MultiSetter writes many keys in one trip per server.
type MultiSetter interface {
	// SetMany stores each item as Set would, and returns one error or nil for each, in order.
	SetMany(ctx context.Context, items []Item) []error
}

// Item is one write of many.
type Item struct {
	Key   string
	Value []byte
	TTL   time.Duration
}

// Swapper changes a key only if nobody else has. Leases need it, and so does marking stale.
type Swapper interface {
	// Swap atomically replaces old with value and reports whether it did. A nil
	// old stands for a missing key, and a nil value deletes the key. If the key
	// already holds value, Swap reports true, so that a retry is harmless. Its expiry may then stay as it is.
	Swap(ctx context.Context, key string, old, value []byte, ttl time.Duration) (swapped bool, err error)
}

// Locator tells which server holds a key, so that each server gets its own
// circuit breaker and its own merged reads. A backend without it is one server.
type Locator interface {
	// Locate returns the server's name, or "" if it is not known. It does not
	// block. The name appears in logs and errors, so it holds no password.
	Locate(key string) string
}

// PrefixDeleter removes keys in bulk. Clear needs it.
type PrefixDeleter interface {
	// DeletePrefix removes every key that starts with prefix, taken literally.
	// The work may take many trips to a server, of which each is bounded by
	// tripTimeout unless that is 0.
	DeletePrefix(ctx context.Context, prefix string, tripTimeout time.Duration) error
}

// KeyLister lists keys. A cache's Keys needs it.
type KeyLister interface {
	// ListKeys yields every key that starts with prefix, taken literally, in any order and in
	// bounded memory. A key may come twice, and one that is written or removed meanwhile may or
	// may not come. Each trip to a server is bounded by tripTimeout unless that is 0. An error ends the list.
	ListKeys(ctx context.Context, prefix string, tripTimeout time.Duration) iter.Seq2[string, error]
}

// Broadcaster carries messages between the processes that share a backend.
// A near tier uses it to evict other processes' copies.
type Broadcaster interface {
	// Publish sends message to every subscriber of channel. The server may know the channel by another name.
	Publish(ctx context.Context, channel, message string) error

	// Subscribe calls receive for each message on channel, in order. It calls
	// alive once it is subscribed, and then several times a second for as long
	// as it can prove that messages arrive. It returns when ctx ends, or as soon
	// as a message may have been lost: it never reconnects unseen.
	Subscribe(ctx context.Context, channel string, receive func(message string), alive func()) error
}
