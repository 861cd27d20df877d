package redis

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
)

var errUncovered = errors.New("redis: some of the cluster's slots have no master that answers, and keep their keys")

// layout says where a Cluster's keys are.
type layout struct {
	masters []redis.UniversalClient // those that may hold keys
	slots   string                  // it differs if a slot has moved, or has begun to
	moving  bool
}

// report is one master's reply to CLUSTER NODES.
type report struct {
	node redis.UniversalClient
	err  error

	id       string
	claim    string   // its epoch, its slots and their migrations
	owned    int      // how many slots it has
	assigned int      // how many slots any node has, as far as it knows
	targets  []string // the nodes that it is moving keys to
}

// survey asks each master about itself: only it knows which keys it is moving, and the
// client's list goes on naming a master that has been replaced. With an error come the masters that answered.
func (b *Backend) survey(ctx context.Context, tripTimeout time.Duration) (layout, error) {
	nodes, err := trip(ctx, b, tripTimeout, b.masters)
	if err != nil {
		return layout{}, err
	}
	replies := make(chan report, len(nodes))
	for _, node := range nodes {
		go func() {
			text, err := trip(ctx, b, tripTimeout, func(ctx context.Context) (string, error) {
				return node.ClusterNodes(ctx).Result()
			})
			r := parseReport(text)
			r.node = node
			r.err = err
			replies <- r
		}()
	}
	reports := map[string]report{}
	errs := []error{errUncovered}
	for range nodes {
		r := <-replies
		switch {
		case redis.HasErrorPrefix(r.err, "NOPERM"), redis.HasErrorPrefix(r.err, "unknown"):
			return layout{masters: nodes, moving: true}, nil // There is no telling.
		case r.err != nil:
			errs = append(errs, r.err)
		default:
			reports[r.id] = r
			if l, complete := layoutOf(reports); complete {
				return l, nil
			}
		}
	}
	l, _ := layoutOf(reports)
	return l, errors.Join(errs...)
}

// layoutOf also reports whether the reports account for every slot, and every key on the move.
func layoutOf(reports map[string]report) (l layout, complete bool) {
	var (
		owned, assigned int
		targets         []string
	)
	for _, r := range reports {
		owned += r.owned
		assigned = max(assigned, r.assigned)
		targets = append(targets, r.targets...)
	}
	for _, id := range slices.Sorted(maps.Keys(reports)) {
		if r := reports[id]; r.owned > 0 || slices.Contains(targets, id) {
			l.masters = append(l.masters, r.node)
			l.slots += id + " " + r.claim + "\n"
		}
	}
	l.moving = len(targets) > 0
	unheard := slices.ContainsFunc(targets, func(id string) bool { return reports[id].node == nil })
	return l, owned > 0 && owned >= assigned && !unheard
}

// parseReport reads lines of "id address flags master ping pong epoch link slots...".
// A slot is written 5, 5-9, [5->-target] or [5-<-source].
func parseReport(text string) (r report) {
	const (
		flags = 2
		epoch = 6
		slots = 8
	)
	for line := range strings.Lines(text) {
		fields := strings.Fields(line)
		if len(fields) < slots {
			continue
		}
		count := 0
		for _, slot := range fields[slots:] {
			if _, target, ok := strings.Cut(slot, "->-"); ok {
				r.targets = append(r.targets, strings.TrimSuffix(target, "]"))
			}
			from, to, _ := strings.Cut(slot, "-")
			if first, err := strconv.Atoi(from); err == nil {
				last, _ := strconv.Atoi(to) // A lone slot has no end.
				count += max(last, first) - first + 1
			}
		}
		r.assigned += count
		if strings.Contains(fields[flags], "myself") {
			r.id = fields[0]
			r.owned = count
			r.claim = fields[epoch] + " " + strings.Join(fields[slots:], " ")
		}
	}
	return r
}
