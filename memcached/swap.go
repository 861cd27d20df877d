package memcached

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"sync/atomic"
	"time"

	"github.com/bradfitz/gomemcache/memcache"

	"github.com/cached/cached/internal/detach"
)

// Swap implements [backend.Swapper]. On a server that was started with -C it
// stores nothing, and its error is [errors.ErrUnsupported].
func (b *Backend) Swap(
	ctx context.Context, key string, old, value []byte, ttl time.Duration,
) (swapped bool, err error) {
	old, value = detach.Own(ctx, old), detach.Own(ctx, value)
	if value == nil {
		ttl = -1 // memcached has no conditional delete, but a write can expire at once.
	}
	s := b.server(key)
	return call(ctx, b, s, func(c *memcache.Client) (bool, error) {
		// Compare bytes and use the CAS token at once: tokens restart with the server.
		next := newItem(b.wireKey(key), value, ttl)
		current, err := get(c, next.Key)
		switch {
		case err != nil:
			return false, err
		case current != nil && current.CasID == 0:
			s.cas.reset()
			return false, noCASError{}
		case holds(current, value):
			return true, nil
		case !holds(current, old):
			return false, nil
		case current != nil:
			next.CasID = current.CasID
			return stored(c.CompareAndSwap(next))
		}
		// An add works without CAS too, but nothing could then swap the item away.
		if err := s.cas.require(c); err != nil {
			return false, err
		}
		return stored(c.Add(next))
	})
}

func holds(item *memcache.Item, value []byte) bool {
	if item == nil || value == nil {
		return item == nil && value == nil
	}
	return bytes.Equal(item.Value, value)
}

type noCASError struct{}

func (noCASError) Error() string {
	return "the server has compare-and-swap turned off: start it without -C"
}

func (noCASError) Unwrap() error { return errors.ErrUnsupported }

// casCheck remembers that a server has compare-and-swap, until it may have restarted.
type casCheck struct {
	resets   atomic.Uint64
	passedAt atomic.Uint64 // 1 + resets, as it was when the last test that passed began
}

func (p *casCheck) reset() { p.resets.Add(1) }

// require fails unless the server gives out CAS tokens. It looks at an item of
// its own, because a proxy would not pass on a question about settings.
func (p *casCheck) require(c *memcache.Client) error {
	now := p.resets.Load() + 1
	if p.passedAt.Load() == now {
		return nil
	}
	key := "::cas:" + rand.Text() // No cache's name is empty, so this is no key and no tag.
	if err := c.Set(newItem(key, nil, time.Second)); err != nil {
		return err
	}
	item, err := get(c, key)
	if item == nil {
		return err // If it was evicted, the next call tests again.
	}
	if _, err := stored(c.Delete(key)); err != nil {
		return err
	}
	if item.CasID == 0 {
		return noCASError{}
	}
	p.passedAt.Store(now)
	return nil
}
