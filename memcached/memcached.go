// Package memcached is a backend on memcached servers, through gomemcache.
// Importing it registers memcached:// URLs:
//
//	memcached://a:11211,b?pool_size=15
//	memcached://user:password@a
//	memcached:///run/memcached.sock
//	memcached://a?tls=true&tls_ca=ca.pem
//
// Keys, flags and the choice among several servers match those of the Node.js
// cached package, so Go and Node services can share a cache.
package memcached

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/bradfitz/gomemcache/memcache"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/conns"
	"github.com/cached/cached/internal/detach"
	"github.com/cached/cached/internal/spareclient"
)

// Backend stores entries in memcached.
type Backend struct {
	offer
	servers []*server
	ring    ring
	md5Keys bool

	releases []func() // of the servers of a backend opened from a URL
	closed   atomic.Bool
}

type offer = spareclient.Offer

// Option adjusts a backend made by [New].
type Option struct{ apply func(*Backend) }

// LongKeysMD5 replaces a key of over 250 UTF-16 units by its MD5, as the Node.js
// cached package does, instead of by its SHA-256. It is long_keys=md5 in a URL.
// MD5 collisions can be crafted, so keep untrusted text out of such keys.
func LongKeysMD5() Option { return Option{func(b *Backend) { b.md5Keys = true }} }

// New returns a backend on client, which it neither changes nor closes.
//
// The client places the keys, so all its servers share one circuit breaker.
// Raise its MaxIdleConns: the default of 2 makes a busy service dial all the time.
func New(client *memcache.Client, opts ...Option) *Backend {
	slots := make(chan struct{}, max(client.MaxIdleConns, defaultPoolSize))
	b := &Backend{servers: []*server{{client: client, slots: slots}}}
	for _, opt := range opts {
		if opt.apply != nil {
			opt.apply(b)
		}
	}
	return b
}

func (b *Backend) server(key string) *server { return b.servers[b.ring.pick(key)] }

// Locate implements [backend.Locator].
func (b *Backend) Locate(key string) string { return b.server(key).name }

// Get implements [backend.Backend].
func (b *Backend) Get(ctx context.Context, key string) (value []byte, found bool, err error) {
	item, err := call(ctx, b, b.server(key), func(c *memcache.Client) (*memcache.Item, error) {
		return get(c, b.wireKey(key))
	})
	if item == nil {
		return nil, false, err
	}
	return item.Value, true, nil
}

// GetMany implements [backend.MultiGetter].
func (b *Backend) GetMany(ctx context.Context, keys []string) []backend.Result {
	results := make([]backend.Result, len(keys))
	places := make([][]int, len(b.servers))
	for i, key := range keys {
		n := b.ring.pick(key)
		places[n] = append(places[n], i)
	}
	var wg sync.WaitGroup
	for n, at := range places {
		switch len(at) {
		case 0:
		case len(keys):
			b.getFrom(ctx, b.servers[n], keys, at, results)
		default:
			wg.Go(func() { b.getFrom(ctx, b.servers[n], keys, at, results) })
		}
	}
	wg.Wait()
	return results
}

// getFrom reads the keys at the given indexes from s.
func (b *Backend) getFrom(ctx context.Context, s *server, keys []string, at []int, results []backend.Result) {
	wireKeys := make([]string, len(at))
	for j, i := range at {
		wireKeys[j] = b.wireKey(keys[i])
	}
	items, err := call(ctx, b, s, func(c *memcache.Client) (map[string]*memcache.Item, error) {
		return c.GetMulti(wireKeys)
	})
	for j, i := range at {
		// Items that came before an error are whole; the others are unknown.
		if item := items[wireKeys[j]]; item != nil {
			results[i] = backend.Result{Value: item.Value, Found: true}
		} else {
			results[i].Err = err
		}
	}
}

// Set implements [backend.Backend].
func (b *Backend) Set(ctx context.Context, key string, value []byte, ttl time.Duration) error {
	item := newItem(b.wireKey(key), detach.Own(ctx, value), ttl)
	_, err := call(ctx, b, b.server(key), func(c *memcache.Client) (bool, error) { return true, c.Set(item) })
	return err
}

// Delete implements [backend.Backend].
func (b *Backend) Delete(ctx context.Context, key string) error {
	_, err := call(ctx, b, b.server(key), func(c *memcache.Client) (bool, error) {
		return stored(c.Delete(b.wireKey(key)))
	})
	return err
}

// Close closes the connections of a backend opened from a URL, unless another one shares them.
func (b *Backend) Close() error {
	if len(b.releases) > 0 && !b.closed.Swap(true) {
		for _, release := range b.releases {
			release()
		}
	}
	return nil
}

// get returns nil for a missing key.
func get(c *memcache.Client, key string) (*memcache.Item, error) {
	item, err := c.Get(key)
	if errors.Is(err, memcache.ErrCacheMiss) {
		return nil, nil
	}
	return item, err
}

// stored tells a write whose condition did not hold from one that failed.
func stored(err error) (bool, error) {
	if errors.Is(err, memcache.ErrNotStored) ||
		errors.Is(err, memcache.ErrCASConflict) ||
		errors.Is(err, memcache.ErrCacheMiss) {
		return false, nil
	}
	return err == nil, err
}

// call runs op on s, and returns early if ctx ends, which gomemcache cannot.
func call[T any](ctx context.Context, b *Backend, s *server, op func(*memcache.Client) (T, error)) (T, error) {
	value, err := detach.Do(ctx, func() (none T, _ error) {
		if b.closed.Load() {
			return none, net.ErrClosed
		}
		if err := s.acquire(ctx); err != nil {
			return none, err
		}
		defer func() { <-s.slots }()
		if s.conns != nil {
			defer context.AfterFunc(ctx, s.conns.CallerLeft)()
		}
		for attempt := 1; ; {
			value, err := op(s.client)
			switch {
			case err == nil:
				return value, nil
			case errors.Is(err, conns.ErrStale):
				if ctx.Err() != nil {
					return none, ctx.Err()
				}
			case ctx.Err() == nil && s.retry(err, attempt):
				attempt++
			default:
				return value, err
			}
		}
	})
	if err != nil {
		return value, fmt.Errorf("memcached: %w", classify(err))
	}
	return value, nil
}
