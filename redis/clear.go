package redis

import (
	"context"
	"errors"
	"iter"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	// scanCount is the number of keys that one step of a scan looks at.
	scanCount = 1000
	// maxPasses bounds the scans of a Cluster whose slots keep moving.
	maxPasses = 4
)

var (
	globEscaper = strings.NewReplacer(`\`, `\\`, `*`, `\*`, `?`, `\?`, `[`, `\[`, `]`, `\]`)

	errResharding = errors.New("redis: the cluster's slots kept moving, so keys may have been missed: " +
		"try again when it has settled")
	errShardDown = errors.New("redis: a shard of the ring is down, and keeps its keys")
	errStopped   = errors.New("redis: the scan was stopped")
)

// DeletePrefix implements [backend.PrefixDeleter]. It scans each master in small steps.
func (b *Backend) DeletePrefix(ctx context.Context, prefix string, tripTimeout time.Duration) error {
	unlink := func(owner redis.Cmdable, keys []string) error {
		_, err := trip(ctx, b, tripTimeout, func(ctx context.Context) ([]redis.Cmder, error) {
			return owner.Pipelined(ctx, func(p redis.Pipeliner) error {
				for _, key := range keys {
					p.Unlink(ctx, key) // One command a key: a Cluster refuses one that spans slots.
				}
				return nil
			})
		})
		return err
	}
	return sweep{b, startingWith(prefix), tripTimeout, unlink}.run(ctx)
}

// ListKeys implements [backend.KeyLister]. It scans as DeletePrefix does.
func (b *Backend) ListKeys(ctx context.Context, prefix string, tripTimeout time.Duration) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		list := func(_ redis.Cmdable, keys []string) error {
			for _, key := range keys {
				if !yield(key, nil) {
					return errStopped
				}
			}
			return nil
		}
		err := sweep{b, startingWith(prefix), tripTimeout, list}.run(ctx)
		if err != nil && !errors.Is(err, errStopped) {
			yield("", err)
		}
	}
}

func startingWith(prefix string) string { return globEscaper.Replace(prefix) + "*" }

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

// sweep visits the keys that match a pattern.
type sweep struct {
	backend     *Backend
	pattern     string
	tripTimeout time.Duration
	// visit takes the keys of one step, and a client that reaches them. It returns errStopped to end the sweep.
	visit func(owner redis.Cmdable, keys []string) error
}

func (s sweep) run(ctx context.Context) error {
	client := s.backend.client
	// A Cluster client that is told its slots is a Sentinel group's, or spreads keys over plain servers.
	if cluster, ok := client.(*redis.ClusterClient); ok && cluster.Options().ClusterSlots == nil {
		return s.cluster(ctx, cluster)
	}
	nodes, err := trip(ctx, s.backend, s.tripTimeout, s.backend.masters)
	if err != nil {
		return err
	}
	var errs []error
	for _, node := range nodes {
		err := s.node(ctx, node, node)
		if errors.Is(err, errStopped) {
			return err
		}
		errs = append(errs, err)
	}
	if ring, ok := client.(*redis.Ring); ok && len(nodes) < len(ring.Options().Addrs) {
		errs = append(errs, errShardDown)
	}
	return errors.Join(errs...)
}

// cluster scans until no key can have moved from a master that was still to be scanned to one that was done.
// While the layout stays the same a key moves at most once, so a second pass finds what the first missed.
func (s sweep) cluster(ctx context.Context, cluster *redis.ClusterClient) error {
	before, err := s.survey(ctx)
	for pass, repeated := 0, false; pass < maxPasses; pass++ {
		errs := []error{err}
		for _, node := range before.masters {
			err := s.node(ctx, node, cluster) // The cluster follows a key that has moved since the scan.
			if errors.Is(err, errStopped) {
				return err
			}
			errs = append(errs, err)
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

// node scans one server, and visits what it finds.
func (s sweep) node(ctx context.Context, node, owner redis.Cmdable) error {
	for cursor := uint64(0); ; {
		scan, err := trip(ctx, s.backend, s.tripTimeout, func(ctx context.Context) (*redis.ScanCmd, error) {
			scan := node.Scan(ctx, cursor, s.pattern, scanCount)
			return scan, scan.Err()
		})
		if err != nil {
			return err
		}
		keys, next := scan.Val()
		if err := s.visit(owner, keys); err != nil || next == 0 {
			return err
		}
		cursor = next
	}
}

// trip is call with a timeout of its own, unless that is 0.
func trip[T any](
	ctx context.Context, b *Backend, timeout time.Duration, op func(context.Context) (T, error),
) (T, error) {
	if timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, timeout)
		defer cancel()
	}
	return call(ctx, b, func() (T, error) { return op(ctx) })
}
