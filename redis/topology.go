package redis

import (
	"context"

	"github.com/redis/go-redis/v9"
)

// ended keeps a Cluster client that has no map of its slots yet from fetching one.
var ended = func() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}()

// Locate implements [backend.Locator].
func (b *Backend) Locate(key string) string {
	node, _ := b.node(ended, key) // A node that cannot be found has no name.
	if client, ok := node.(*redis.Client); ok && client != nil {
		if addr := client.Options().Addr; addr != "FailoverClient" {
			return addr
		}
		return "sentinel master"
	}
	return ""
}

// node returns the client of the server that holds key.
func (p *pool) node(ctx context.Context, key string) (redis.UniversalClient, error) {
	switch client := p.client.(type) {
	case *redis.ClusterClient:
		return client.MasterForKey(ctx, key)
	case *redis.Ring:
		return client.GetShardClientForKey(key)
	default:
		return client, nil
	}
}

// nodeID tells nodes apart. It is nil for a client of the user's own type, which is one node and may not be comparable.
func nodeID(node redis.UniversalClient) *redis.Client {
	client, _ := node.(*redis.Client)
	return client
}

// suspectTopology makes a Cluster client look for a failover. By itself it
// would keep a master that only times out for up to a minute.
func (b *Backend) suspectTopology() {
	if cluster, ok := b.client.(*redis.ClusterClient); ok {
		cluster.ReloadState(context.Background())
	}
}
