package redis

import (
	"context"
	"slices"
	"strconv"

	"github.com/redis/go-redis/v9"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/crew"
	"github.com/cached/cached/internal/extras"
)

func init() { extras.Register((*Backend).extras) }

func (b *Backend) extras() extras.Set {
	set := extras.Set{SwapMany: b.swapMany}
	switch client := b.client.(type) {
	case *redis.Client:
		set.Database = strconv.Itoa(client.Options().DB)
	case *redis.Ring:
		set.Database = strconv.Itoa(client.Options().DB)
	case *redis.ClusterClient:
		opts := client.Options()
		// A Sentinel client that routes reads selects its database in OnConnect, out of sight.
		if opts.ClusterSlots == nil || opts.OnConnect == nil {
			set.Database = "0"
		}
		if opts.ReadOnly {
			set.GetPrimary = func(ctx context.Context, keys []string) []backend.Result { return b.getPrimary(ctx, client, keys) }
		}
	}
	return set
}

// getPrimary reads each key from its master, where the cluster client would choose a replica.
func (b *Backend) getPrimary(ctx context.Context, cluster *redis.ClusterClient, keys []string) []backend.Result {
	results := make([]backend.Result, len(keys))
	places := map[*redis.Client][]int{}
	var masters []*redis.Client
	for i, key := range keys {
		master, err := cluster.MasterForKey(ctx, key)
		if err != nil {
			results[i].Err = b.failed(err)
			continue
		}
		if places[master] == nil {
			masters = append(masters, master)
		}
		places[master] = append(places[master], i)
	}
	crew.Each(len(masters), func(n int) {
		at := places[masters[n]]
		own := pick(keys, at)
		cmds := pipeline(ctx, masters[n], own, func(c redis.Cmdable, i int) *redis.StringCmd { return c.Get(ctx, own[i]) })
		for j, cmd := range cmds {
			if redis.HasErrorPrefix(cmd.Err(), "MOVED") || redis.HasErrorPrefix(cmd.Err(), "ASK") {
				// The cluster client follows the key, and takes a script to a master.
				cmd = redis.NewStringResult(cluster.Eval(ctx, `return redis.call('GET', KEYS[1])`, own[j:j+1]).Text())
			}
			r := resultOf(cmd)
			r.Err = b.failed(r.Err)
			results[at[j]] = r
		}
	})
	return results
}

// swapMany runs a script for each key, in one pipeline.
func (b *Backend) swapMany(ctx context.Context, swaps []extras.Swap) []extras.Swapped {
	keys := make([]string, len(swaps))
	for i, swap := range swaps {
		keys[i] = swap.Key
	}
	command := func(c redis.Cmdable, i int, withSource bool) *redis.Cmd {
		run, swap, millis := swapScript.EvalSha, swaps[i], int64(-1)
		if withSource {
			run = swapScript.Eval
		}
		if swap.TTL >= 0 {
			millis = roundUp(swap.TTL).Milliseconds()
		}
		return run(ctx, c, keys[i:i+1], optional(swap.Old), optional(swap.Value), millis)
	}
	// The first call teaches the server the script. The others name it by its hash.
	cmds := pipeline(ctx, b.client, keys, func(c redis.Cmdable, i int) *redis.Cmd { return command(c, i, i == 0) })
	var again []int
	for i, cmd := range cmds {
		if i > 0 && (redis.HasErrorPrefix(cmd.Err(), "NOSCRIPT") || redis.HasErrorPrefix(cmd.Err(), "NOPERM")) {
			again = append(again, i)
		}
	}
	for j, cmd := range pipeline(ctx, b.client, pick(keys, again), func(c redis.Cmdable, j int) *redis.Cmd { return command(c, again[j], true) }) {
		cmds[again[j]] = cmd
	}
	outcomes := make([]extras.Swapped, len(swaps))
	for i, cmd := range cmds {
		ok, err := cmd.Bool()
		outcomes[i] = extras.Swapped{OK: ok, Err: b.explainSize(ctx, keys[i], len(swaps[i].Value)+1, b.failed(err))}
	}
	return outcomes
}

func pick[T any](all []T, at []int) []T {
	picked := slices.Grow([]T(nil), len(at))
	for _, i := range at {
		picked = append(picked, all[i])
	}
	return picked
}
