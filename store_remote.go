package cached

import (
	"context"
	"runtime"
	"time"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/crew"
	"github.com/cached/cached/internal/guard"
	"github.com/cached/cached/internal/wire"
)

// decodesPerCore is the least work that is worth waking another core for.
const decodesPerCore = 32

// remoteStore is the store on a backend that holds bytes.
type remoteStore[V any] struct {
	keyspace
	format[V]
}

func (s *remoteStore[V]) get(ctx context.Context, key string, op guard.Op) reading[V] {
	readings := [1]reading[V]{s.read(s.guard.Get(ctx, s.prefix+key, op))}
	s.checkTags(ctx, readings[:], op)
	return readings[0]
}

func (s *remoteStore[V]) getMany(ctx context.Context, keys []string, op guard.Op) []reading[V] {
	readings := make([]reading[V], len(keys))
	results := s.guard.GetMany(ctx, prefixed(s.prefix, keys), op)
	// Decoding is most of a batch's time, so a large one uses the idle cores.
	crew.EachAtMost(min(len(keys)/decodesPerCore, runtime.GOMAXPROCS(0)), len(keys), func(i int) { readings[i] = s.read(results[i]) })
	s.checkTags(ctx, readings, op)
	return readings
}

func (s *remoteStore[V]) reread(ctx context.Context, keys []string, op guard.Op) []reading[V] {
	return s.getMany(ctx, keys, op)
}

func (s *remoteStore[V]) read(result backend.Result) reading[V] {
	if result.Err != nil || !result.Found {
		return reading[V]{err: result.Err}
	}
	wall := clock.ReadWall()
	e, err := s.decode(result.Value, wall)
	return reading[V]{entry: e, at: wall.Now(), err: err}
}

// checkTags makes a miss of each entry whose tags have moved on, or cannot be read.
func (s *remoteStore[V]) checkTags(ctx context.Context, readings []reading[V], op guard.Op) {
	var tags []wire.Tag
	for _, r := range readings {
		if r.entry != nil {
			tags = append(tags, r.entry.tags...)
		}
	}
	if len(tags) == 0 {
		return
	}
	records := s.records(ctx, tags, op)
	now := clock.Now()
	for i, r := range readings {
		if r.entry == nil {
			continue
		}
		switch hold, err := records.hold(r.entry.tags); {
		case err != nil:
			readings[i] = reading[V]{err: err}
		case !hold:
			readings[i].entry = husk[V](extras{raw: r.entry.raw})
		}
		readings[i].at = now
	}
}

func (s *remoteStore[V]) apply(ctx context.Context, changes []change[V], op guard.Op) []error {
	errs := make([]error, len(changes))
	var (
		items         []backend.Item
		sets, deletes []int
	)
	for i, to := range changes {
		item, err := s.item(to)
		switch {
		case err != nil:
			errs[i] = err
		case to.entry == nil:
			deletes = append(deletes, i)
		default:
			items, sets = append(items, item), append(sets, i)
		}
	}
	for n, err := range s.guard.SetMany(ctx, items, op) {
		errs[sets[n]] = err
	}
	crew.Each(len(deletes), func(n int) {
		errs[deletes[n]] = s.guard.Delete(ctx, s.prefix+changes[deletes[n]].key, op)
	})
	return errs
}

func (s *remoteStore[V]) swap(ctx context.Context, old *entry[V], to change[V], op guard.Op) (bool, error) {
	item, err := s.item(to)
	if err != nil {
		return false, err
	}
	var raw []byte
	if old != nil {
		raw = old.raw
	}
	if to.entry != nil && to.entry.claim.token != "" {
		to.entry.raw = item.Value // Only its holder has a claim, and the next swap starts from it.
	}
	return s.guard.Swap(ctx, item, raw, op)
}

// item returns what the backend stores for a change. A deletion has no value.
func (s *remoteStore[V]) item(to change[V]) (item backend.Item, err error) {
	item.Key = s.prefix + to.key
	if to.entry == nil {
		return item, nil
	}
	if deadline := to.entry.Deadline(); deadline != clock.Never {
		item.TTL = max(deadline.Left(), time.Millisecond)
	}
	item.Value, err = s.encode(to.entry)
	return item, err
}

func prefixed(prefix string, keys []string) []string {
	whole := make([]string, len(keys))
	for i, key := range keys {
		whole[i] = prefix + key
	}
	return whole
}
