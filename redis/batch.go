package redis

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/redis/go-redis/v9"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/detach"
	"github.com/cached/cached/internal/ownbackend"
)

// bulkyValue is the mean size above which a GET for each key beats an MGET, whose values must be copied once more.
// It saves an eighth of the time of a hit on a 20 kB page.
const bulkyValue = 4 << 10

// GetMany implements [backend.MultiGetter].
func (b *Backend) GetMany(ctx context.Context, keys []string) []backend.Result {
	if len(keys) == 0 {
		return nil
	}
	keys = slices.Clone(keys)
	results, err := call(ctx, b, func() ([]backend.Result, error) {
		if single, ok := b.client.(*redis.Client); ok && !b.slotted.Load() && !b.bulky.Load() {
			switch results, err := b.mget(ctx, single, keys); {
			case redis.HasErrorPrefix(err, "CROSSSLOT"):
				b.slotted.Store(true)
				cmp.Or(b.beside, b.pool).slotted.Store(true) // A spare's finding is its pool's too.
			case !refused(err): // One key that an ACL refuses fails a whole MGET.
				return results, err
			}
		}
		// MGET fails across a Cluster's slots, and on a Ring it asks the first key's shard alone.
		results := make([]backend.Result, len(keys))
		for i, cmd := range gets(ctx, b.client, keys) {
			results[i] = resultOf(cmd)
			results[i].Err = b.failed(results[i].Err)
		}
		return results, nil
	})
	if err != nil {
		return slices.Repeat([]backend.Result{{Err: err}}, len(keys))
	}
	size := 0
	for _, result := range results {
		size += len(result.Value)
	}
	b.bulky.Store(size > bulkyValue*len(keys))
	return results
}

func (b *Backend) mget(ctx context.Context, client *redis.Client, keys []string) ([]backend.Result, error) {
	values, err := client.MGet(ctx, keys...).Result()
	if err != nil || len(values) != len(keys) {
		return nil, cmp.Or(err, errors.New("MGET returned the wrong number of values"))
	}
	results := make([]backend.Result, len(keys))
	for i, value := range values {
		switch reply := value.(type) {
		case nil:
		case string:
			results[i] = backend.Result{Value: []byte(reply), Found: true}
		case error: // A proxy's, for a key whose server has failed.
			results[i] = resultOfReply(nil, reply)
			results[i].Err = b.failed(results[i].Err)
		default:
			results[i].Err = fmt.Errorf("redis: MGET returned a value of type %T", reply)
		}
	}
	return results, nil
}

func gets(ctx context.Context, client redis.Cmdable, keys []string) []*redis.StringCmd {
	return pipeline(ctx, client, keys, func(c redis.Cmdable, i int) *redis.StringCmd { return c.Get(ctx, keys[i]) })
}

// refused reports whether err is an ACL's refusal.
func refused(err error) bool { return err != nil && redis.HasErrorPrefix(err, "NOPERM") }

// SetMany implements [backend.MultiSetter].
func (b *Backend) SetMany(ctx context.Context, items []backend.Item) []error {
	writes := make([]ownbackend.Write, len(items))
	for i, item := range items {
		item.Value = detach.Own(ctx, item.Value)
		writes[i].Item = item
	}
	errs := make([]error, len(items))
	for i, written := range b.writeMany(ctx, writes) {
		errs[i] = written.Err
	}
	return errs
}

// writeMany sends writes in one pipeline. It may still read them after ctx has ended.
func (b *Backend) writeMany(ctx context.Context, writes []ownbackend.Write) []ownbackend.Written {
	keys := make([]string, len(writes))
	for i, w := range writes {
		keys[i] = w.Key
	}
	cmds, err := call(ctx, b, func() ([]redis.Cmder, error) {
		return pipeline(ctx, b.client, keys, func(c redis.Cmdable, i int) redis.Cmder {
			if writes[i].Verb == ownbackend.Swap {
				return evalSwap(ctx, c, writes[i])
			}
			return set(ctx, c, keys[i], writes[i].Value, writes[i].TTL)
		}), nil
	})
	written := slices.Repeat([]ownbackend.Written{{Err: err}}, len(writes))
	for i, cmd := range cmds {
		if swap, ok := cmd.(*redis.Cmd); ok {
			written[i].OK = swap.Val() == int64(1)
		}
		written[i].Err = b.explainSize(ctx, keys[i], len(writes[i].Value), b.failed(cmd.Err()))
	}
	return written
}

// evalSwap sends the script with each swap, since one that is named by its hash could be refused. Nor does
// one call take many keys: a proxy in front of several servers would run it on the first key's.
func evalSwap(ctx context.Context, c redis.Cmdable, w ownbackend.Write) *redis.Cmd {
	return swapScript.Eval(ctx, c, []string{w.Key}, swapArguments(w.Old, w.Value, w.TTL)...)
}

// pipeline sends one command for each key, and returns the commands with their outcomes.
func pipeline[C redis.Cmder](ctx context.Context, client redis.Cmdable, keys []string,
	command func(c redis.Cmdable, i int) C,
) []C {
	if _, ok := client.(*redis.ClusterClient); ok {
		ctx = context.WithValue(ctx, silentNodes{}, new(sync.Map))
	}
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
