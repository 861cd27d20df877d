package redis

import (
	"context"
	"errors"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	// scanCount is the number of keys that one step of DeletePrefix looks at.
	scanCount = 1000
	// maxPasses bounds the scans of a Cluster whose slots keep moving.
	maxPasses = 4
)

var (
	globEscaper = strings.NewReplacer(`\`, `\\`, `*`, `\*`, `?`, `\?`, `[`, `\[`, `]`, `\]`)

	errResharding = errors.New("redis: the cluster's slots kept moving, so keys may be left: try again when it has settled")
)

// DeletePrefix implements [backend.PrefixDeleter]. It scans each master in small steps.
func (b *Backend) DeletePrefix(ctx context.Context, prefix string, tripTimeout time.Duration) error {
	s := sweep{b, globEscaper.Replace(prefix) + "*", tripTimeout}
	// A Cluster client that is told its slots is a Sentinel group's, or spreads keys over plain servers.
	if cluster, ok := b.client.(*redis.ClusterClient); ok && cluster.Options().ClusterSlots == nil {
		return s.cluster(ctx, cluster)
	}
	nodes, err := trip(ctx, b, tripTimeout, b.masters)
	if err != nil {
		return err
	}
	var errs []error
	for _, node := range nodes {
		errs = append(errs, s.node(ctx, node, node))
	}
	if ring, ok := b.client.(*redis.Ring); ok && len(nodes) < len(ring.Options().Addrs) {
		errs = append(errs, errors.New("redis: a shard of the ring is down, and keeps its keys"))
	}
	return errors.Join(errs...)
}

func (b *Backend) masters(ctx context.Context) (nodes []redis.UniversalClient, err error) {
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

// sweep removes the keys that match a pattern.
type sweep struct {
	backend     *Backend
	pattern     string
	tripTimeout time.Duration
}

// cluster scans until no key can have moved from a master that was still to be scanned to one that was done.
// While the layout stays the same a key moves at most once, so a second pass finds what the first missed.
func (s sweep) cluster(ctx context.Context, cluster *redis.ClusterClient) error {
	before, err := s.survey(ctx)
	for pass, repeated := 0, false; pass < maxPasses; pass++ {
		errs := []error{err}
		for _, node := range before.masters {
			errs = append(errs, s.node(ctx, node, cluster)) // The cluster follows a key that has moved since the scan.
		}
		if err := errors.Join(errs...); err != nil {
			return err
		}
		after, err := s.survey(ctx)
		if err != nil {
			return err
		}
		same := after.slots == before.slots
		if same && (repeated || !after.moving) {
			return nil
		}
		before, repeated = after, same
	}
	return errResharding
}

// survey tries twice, because the first try may have asked a dead master, and taught the client better.
func (s sweep) survey(ctx context.Context) (layout, error) {
	l, err := s.backend.survey(ctx, s.tripTimeout)
	if err != nil {
		return s.backend.survey(ctx, s.tripTimeout)
	}
	return l, nil
}

// node scans one server, and removes what it finds through remover.
func (s sweep) node(ctx context.Context, node, remover redis.Cmdable) error {
	for cursor := uint64(0); ; {
		scan, err := trip(ctx, s.backend, s.tripTimeout, func(ctx context.Context) (*redis.ScanCmd, error) {
			scan := node.Scan(ctx, cursor, s.pattern, scanCount)
			return scan, scan.Err()
		})
		if err != nil {
			return err
		}
		keys, next := scan.Val()
		_, err = trip(ctx, s.backend, s.tripTimeout, func(ctx context.Context) ([]redis.Cmder, error) {
			return remover.Pipelined(ctx, func(p redis.Pipeliner) error {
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
