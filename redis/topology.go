package redis

import (
	"context"
	"errors"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
)

// scanCount is the number of keys that one step of DeletePrefix looks at.
const scanCount = 1000

var globEscaper = strings.NewReplacer(`\`, `\\`, `*`, `\*`, `?`, `\?`, `[`, `\[`, `]`, `\]`)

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
func (b *Backend) node(ctx context.Context, key string) (redis.UniversalClient, error) {
	switch client := b.client.(type) {
	case *redis.ClusterClient:
		return client.MasterForKey(ctx, key)
	case *redis.Ring:
		return client.GetShardClientForKey(key)
	default:
		return client, nil
	}
}

// suspectTopology makes a Cluster client look for a failover. By itself it
// would keep a master that only times out for up to a minute.
func (b *Backend) suspectTopology() {
	if cluster, ok := b.client.(*redis.ClusterClient); ok {
		cluster.ReloadState(context.Background())
	}
}

// DeletePrefix implements [backend.PrefixDeleter]. It scans each master in small steps.
func (b *Backend) DeletePrefix(ctx context.Context, prefix string, tripTimeout time.Duration) error {
	nodes, err := trip(ctx, b, tripTimeout, b.masters)
	if err != nil {
		return err
	}
	pattern := globEscaper.Replace(prefix) + "*"
	var errs []error
	for _, node := range nodes {
		errs = append(errs, b.unlinkMatches(ctx, node, pattern, tripTimeout))
	}
	if ring, ok := b.client.(*redis.Ring); ok && len(nodes) < len(ring.Options().Addrs) {
		errs = append(errs, errors.New("redis: a shard of the ring is down, and keeps its keys"))
	}
	return errors.Join(errs...)
}

func (b *Backend) masters(ctx context.Context) (nodes []redis.Cmdable, err error) {
	var mu sync.Mutex
	add := func(_ context.Context, node *redis.Client) error {
		mu.Lock()
		defer mu.Unlock()
		nodes = append(nodes, node)
		return nil
	}
	switch client := b.client.(type) {
	case *redis.ClusterClient:
		err = client.ForEachMaster(ctx, add)
	case *redis.Ring:
		err = client.ForEachShard(ctx, add)
	default:
		nodes = append(nodes, client)
	}
	return nodes, err
}

func (b *Backend) unlinkMatches(ctx context.Context, node redis.Cmdable, pattern string, tripTimeout time.Duration) error {
	for cursor := uint64(0); ; {
		scan, err := trip(ctx, b, tripTimeout, func(ctx context.Context) (*redis.ScanCmd, error) {
			scan := node.Scan(ctx, cursor, pattern, scanCount)
			return scan, scan.Err()
		})
		if err != nil {
			return err
		}
		keys, next := scan.Val()
		_, err = trip(ctx, b, tripTimeout, func(ctx context.Context) ([]redis.Cmder, error) {
			return node.Pipelined(ctx, func(p redis.Pipeliner) error {
				for _, key := range keys {
					p.Unlink(ctx, key) // One command a key: a Cluster refuses one that spans slots.
				}
				return nil
			})
		})
		if err != nil || next == 0 {
			return err
		}
		cursor = next
	}
}

// trip is call with a timeout of its own, unless that is 0.
func trip[T any](ctx context.Context, b *Backend, timeout time.Duration, op func(context.Context) (T, error)) (T, error) {
	if timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, timeout)
		defer cancel()
	}
	return call(ctx, b, func() (T, error) { return op(ctx) })
}
