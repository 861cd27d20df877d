package redis

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/redis/go-redis/v9"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/detach"
)

// GetMany implements [backend.MultiGetter].
func (b *Backend) GetMany(ctx context.Context, keys []string) []backend.Result {
	if len(keys) == 0 {
		return nil
	}
	keys = slices.Clone(keys)
	results, err := call(ctx, b, func() ([]backend.Result, error) {
		if single, ok := b.client.(*redis.Client); ok {
			return mget(ctx, single, keys)
		}
		// MGET fails across a Cluster's slots, and on a Ring it asks the first key's shard alone.
		cmds := pipeline(ctx, b.client, keys, func(c redis.Cmdable, i int) *redis.StringCmd { return c.Get(ctx, keys[i]) })
		results := make([]backend.Result, len(keys))
		for i, cmd := range cmds {
			results[i] = resultOf(cmd)
			results[i].Err = b.failed(results[i].Err)
		}
		return results, nil
	})
	if err != nil {
		return slices.Repeat([]backend.Result{{Err: err}}, len(keys))
	}
	return results
}

func mget(ctx context.Context, client *redis.Client, keys []string) ([]backend.Result, error) {
	values, err := client.MGet(ctx, keys...).Result()
	if err != nil || len(values) != len(keys) {
		return nil, cmp.Or(err, errors.New("MGET returned the wrong number of values"))
	}
	results := make([]backend.Result, len(keys))
	for i, value := range values {
		if text, ok := value.(string); ok {
			results[i] = backend.Result{Value: []byte(text), Found: true}
		}
	}
	return results, nil
}

// SetMany implements [backend.MultiSetter].
func (b *Backend) SetMany(ctx context.Context, items []backend.Item) []error {
	items = slices.Clone(items)
	keys := make([]string, len(items))
	for i, item := range items {
		keys[i], items[i].Value = item.Key, detach.Own(ctx, item.Value)
	}
	cmds, err := call(ctx, b, func() ([]redis.Cmder, error) {
		return pipeline(ctx, b.client, keys, func(c redis.Cmdable, i int) redis.Cmder {
			return set(ctx, c, keys[i], items[i].Value, items[i].TTL)
		}), nil
	})
	errs := slices.Repeat([]error{err}, len(items))
	for i, cmd := range cmds {
		errs[i] = b.explainSize(ctx, keys[i], len(items[i].Value), b.failed(cmd.Err()))
	}
	return errs
}

// pipeline sends one command for each key, and returns the commands with their outcomes.
func pipeline[C redis.Cmder](ctx context.Context, client redis.Cmdable, keys []string, command func(c redis.Cmdable, i int) C) []C {
	p := client.Pipeline()
	cmds := make([]C, len(keys))
	for i, key := range keys {
		if key == "" {
			cmds[i] = command(client, i) // A Ring's pipeline would give it to a random shard.
		} else {
			cmds[i] = command(p, i)
		}
	}
	// An error that no command carries kept them all from being sent.
	if _, err := p.Exec(ctx); err != nil && !slices.ContainsFunc(cmds, func(cmd C) bool { return cmd.Err() != nil }) {
		for _, cmd := range cmds {
			cmd.SetErr(err)
		}
	}
	return cmds
}
