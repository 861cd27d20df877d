package redis

import (
	"context"
	"strconv"

	"github.com/redis/go-redis/v9"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/ownbackend"
	"github.com/cached/cached/internal/parallel"
)

func init() { ownbackend.Register((*Backend).extras) }

func (b *Backend) extras() ownbackend.Set {
	set := ownbackend.Set{WriteMany: b.writeMany, Refused: refused, Database: b.database}
	switch client := b.client.(type) {
	case *redis.Client:
		set.Database = strconv.Itoa(client.Options().DB)
		set.Advice = b.advice
	case *redis.Ring:
		set.Database = strconv.Itoa(client.Options().DB)
	case *redis.ClusterClient:
		opts := client.Options()
		// A Sentinel client that routes reads selects its database in OnConnect, out of sight.
		if opts.ClusterSlots == nil || opts.OnConnect == nil {
			set.Database = "0"
		}
		if opts.ReadOnly {
			set.GetPrimary = func(ctx context.Context, keys []string) []backend.Result {
				return b.getPrimary(ctx, client, keys)
			}
		}
	}
	return set
}

const useCluster = "the server is in cluster mode: use a redis+cluster:// URL, or a Cluster client"

func (b *Backend) advice() string {
	if b.slotted.Load() {
		return useCluster
	}
	return ""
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
	parallel.Each(len(masters), func(n int) {
		at := places[masters[n]]
		own := make([]string, len(at))
		for j, i := range at {
			own[j] = keys[i]
		}
		for j, cmd := range gets(ctx, masters[n], own) {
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
