package sim

import (
	"context"
	"errors"
	"slices"
	"strings"
)

// list returns what Keys yields, sorted, and checks that it is nothing but the callers' keys with that prefix.
func (in *instance) list(ctx context.Context, prefix string) ([]string, error) {
	var keys []string
	for key, err := range in.cache.Keys(ctx, prefix) {
		if err != nil {
			return nil, err
		}
		if !strings.HasPrefix(key, prefix) || !slices.Contains(in.allKeys(), key) {
			in.report(safety, "Keys yielded what it was not asked for", "", in.now(), "%q for %q", key, prefix)
		}
		keys = append(keys, key)
	}
	slices.Sort(keys)
	return slices.Compact(keys), nil
}

// checkKeys checks that a settled fleet lists what has just been set, on whichever server.
func (w *world) checkKeys() {
	d := newDice(w.seed, 0, 0, "keys")
	writer := pick(d, w.open()...)
	reader := writer
	if !w.backend.apart() {
		reader = pick(d, w.open()...)
	}
	writer.do(context.Background(), d, writer.newCall(setMany, w.keys...))
	keys, err := reader.list(context.Background(), "")
	keys = slices.DeleteFunc(keys, func(key string) bool { return key == coldKey })
	right := err == nil && slices.Equal(keys, w.keys)
	switch w.backend {
	case likeMemcached, bareServers:
		right = errors.Is(err, errors.ErrUnsupported)
	case noBackend:
		right = err == nil && len(keys) == 0
	default:
	}
	if !right {
		w.report(progress, "a settled fleet did not list its keys", "", w.now(), "%q, %v", keys, err)
	}
}
