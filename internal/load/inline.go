package load

import (
	"context"
	"errors"
	"runtime/debug"
	"slices"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/store"
)

// Inline calls the producer for keys on this goroutine and with ctx, and returns
// the result of each. The engine knows nothing of the call, and no limit applies.
func (e *Engine) Inline(ctx context.Context, names []string, req *Request) []Result {
	keys := make([]Key, len(names))
	for i, name := range names {
		keys[i] = req.key(name)
	}
	if callOf(ctx) != nil {
		ctx = context.WithValue(ctx, producerKey{}, nil) // Or Override and Previous would reach the producer around it.
	}
	size := max(len(keys), 1)
	if req.Each != nil {
		size = 1
	} else if req.Gather != nil {
		size = req.Gather.Max
	}
	results := make([]Result, 0, len(keys))
	for part := range slices.Chunk(keys, size) {
		entries, err := e.callInline(ctx, part, req)
		for i := range part {
			result := req.classify(entries, err, i, len(part))
			result.Source = Loaded
			if result.Entry != nil {
				result.Entry.Extras = e.Plain
				result.Entry.FreshUntil = clock.Never
				result.Entry.ExpiresAt = clock.Never
			}
			results = append(results, result)
		}
	}
	return results
}

func (e *Engine) callInline(ctx context.Context, keys []Key, req *Request) (entries []*store.Entry, err error) {
	defer func() {
		if value := recover(); value != nil {
			entries, err = nil, e.panicked(keys[0].Name, value)
		}
	}()
	entries = make([]*store.Entry, 1)
	switch {
	case req.Many != nil:
		entries, err = req.Many(ctx, keys)
	case req.Each != nil:
		entries[0], err = req.Each(ctx, keys[0])
	default:
		entries[0], err = req.One(ctx)
	}
	_ = errors.Is(err, fault.ErrNotFound) // A nil pointer in the error panics here, where that is caught.
	return entries, err
}

// panicked logs a producer's panic, and returns its error.
func (e *Engine) panicked(key string, value any) error {
	stack := debug.Stack()
	e.Events.WarnKey("producer panicked", key, "panic", value, "stack", string(stack))
	return e.Panicked(value, stack)
}
