package sim

import (
	"bytes"
	"cmp"
	"context"
	"iter"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/cached/cached/backend"
)

// conn is one instance's backend, with every capability.
type conn struct {
	*cluster
	instance int
}

// connect returns an instance's backend, with only the capabilities of the scenario's kind.
func (c *cluster) connect(instance int) backend.Backend {
	own := &conn{cluster: c, instance: instance}
	switch c.backend {
	case likeMemcached:
		return struct {
			backend.Backend
			backend.Locator
			backend.MultiGetter
			backend.Swapper
		}{own, own, own, own}
	case bareServers:
		return struct {
			backend.Backend
			backend.Locator
		}{own, own}
	}
	return own
}

func (c *conn) Close() error { return nil }

func (c *conn) Locate(key string) string { return "server" + strconv.Itoa(c.serverOf(c.bare(key))) }

func (c *conn) Get(ctx context.Context, key string) ([]byte, bool, error) {
	r := c.GetMany(ctx, []string{key})[0]
	return r.Value, r.Found, r.Err
}

func (c *conn) GetMany(ctx context.Context, prefixed []string) []backend.Result {
	keys := make([]string, len(prefixed))
	for i, key := range prefixed {
		keys[i] = c.bare(key)
	}
	results := make([]backend.Result, len(keys))
	errs := c.each(ctx, keys, func(_ request, i int) error {
		results[i].Value, results[i].Found = c.getLocked(keys[i])
		return nil
	})
	answers := make([]backend.Result, len(keys))
	for i, err := range errs {
		answers[i].Err = err
		if err == nil {
			answers[i] = results[i]
		}
	}
	return answers
}

func (c *conn) Set(ctx context.Context, key string, value []byte, ttl time.Duration) error {
	return c.SetMany(ctx, []backend.Item{{Key: key, Value: value, TTL: ttl}})[0]
}

func (c *conn) Delete(ctx context.Context, key string) error { return c.Set(ctx, key, nil, -1) }

func (c *conn) SetMany(ctx context.Context, items []backend.Item) []error {
	keys := make([]string, len(items))
	own := make([]backend.Item, len(items))
	for i, it := range items {
		keys[i] = c.bare(it.Key)
		own[i] = backend.Item{Key: keys[i], Value: append([]byte{}, it.Value...), TTL: it.TTL}
	}
	return c.each(ctx, keys, func(r request, i int) error { return c.putLocked(r, own[i], false) })
}

func (c *conn) Swap(ctx context.Context, key string, old, value []byte, ttl time.Duration) (bool, error) {
	key = c.bare(key)
	old = bytes.Clone(old)
	it := backend.Item{Key: key, Value: bytes.Clone(value), TTL: ttl}
	var swapped bool
	errs := c.each(ctx, []string{key}, func(r request, _ int) (err error) {
		swapped, err = c.swapLocked(r, old, it)
		return err
	})
	return errs[0] == nil && swapped, errs[0]
}

func (c *conn) DeletePrefix(ctx context.Context, prefix string, tripTimeout time.Duration) error {
	prefix = c.bare(prefix)
	for server := range c.servers {
		if err := c.deletePrefixOn(ctx, server, prefix, tripTimeout); err != nil {
			return err
		}
	}
	return nil
}

func (c *conn) deletePrefixOn(ctx context.Context, server int, prefix string, timeout time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, cmp.Or(timeout, clientTimeout))
	defer cancel()
	var refusal error
	err := c.trip(ctx, server, []string{prefix}, func(r request) {
		for key := range c.items {
			if c.serverOf(key) == server && strings.HasPrefix(key, prefix) {
				refusal = cmp.Or(refusal, c.putLocked(r, backend.Item{Key: key}, false))
			}
		}
	})
	if err != nil {
		return err
	}
	return refusal
}

func (c *conn) ListKeys(ctx context.Context, prefix string, tripTimeout time.Duration) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		for server := range c.servers {
			keys, err := c.keysOn(ctx, server, c.bare(prefix), tripTimeout)
			if err != nil {
				yield("", err)
				return
			}
			for _, key := range keys {
				if !yield(c.opts.Prefix+key, nil) {
					return
				}
			}
		}
	}
}

func (c *conn) keysOn(ctx context.Context, server int, prefix string, timeout time.Duration) ([]string, error) {
	ctx, cancel := context.WithTimeout(ctx, cmp.Or(timeout, clientTimeout))
	defer cancel()
	var keys []string
	err := c.trip(ctx, server, []string{prefix}, func(request) {
		for key, it := range c.items {
			if c.serverOf(key) == server && strings.HasPrefix(key, prefix) && it.expires > c.now() {
				keys = append(keys, key)
			}
		}
	})
	if err != nil {
		return nil, err
	}
	return keys, nil
}

// each applies an operation to each key, in one trip to each server.
func (c *conn) each(ctx context.Context, keys []string, apply func(r request, i int) error) []error {
	parts := map[int][]int{}
	for i, key := range keys {
		server := c.serverOf(key)
		parts[server] = append(parts[server], i)
	}
	errs := make([]error, len(keys))
	send := func(server int, part []int) {
		refusals := make([]error, len(keys))
		err := c.trip(ctx, server, keys, func(r request) {
			for _, i := range part {
				refusals[i] = apply(r, i)
			}
		})
		for _, i := range part {
			errs[i] = err
			if err == nil {
				errs[i] = refusals[i]
			}
		}
	}
	var wg sync.WaitGroup
	for server, part := range parts {
		if len(parts) == 1 {
			send(server, part)
		} else {
			wg.Go(func() { send(server, part) })
		}
	}
	wg.Wait()
	return errs
}
