package guard

import (
	"bytes"
	"context"

	"github.com/cached/cached/backend"
)

// Get reads key, in company if reads to its server are already on the wire.
// Callers whose reads were merged each get bytes of their own.
func (g *Guard) Get(ctx context.Context, key string, op Op) backend.Result {
	var result [1]backend.Result
	g.readsFor(op).do(ctx, g.serverOf(key), []string{key}, result[:], op)
	return result[0]
}

// GetMany reads keys in one trip per server, where the backend can. A few keys
// travel as those of Get do, and very many go in parts.
func (g *Guard) GetMany(ctx context.Context, keys []string, op Op) []backend.Result {
	return g.readsFor(op).scatter(ctx, g, keys, g.getter != nil, op)
}

func (g *Guard) readsFor(op Op) *kind[string, backend.Result] {
	if op.Primary && g.ReadsReplicas() {
		return g.primaryReads
	}
	return g.reads
}

func (g *Guard) readKind() *kind[string, backend.Result] {
	k := &kind[string, backend.Result]{
		purpose:   reading,
		key:       func(key string) string { return key },
		size:      g.sizes.of,
		err:       func(r *backend.Result) *error { return &r.Err },
		clone:     cloneResult,
		call:      g.fetch,
		usesSpare: true,
	}
	if g.getter != nil {
		k.queue = func(s *server) *queue[string, backend.Result] { return &s.reads }
	}
	return k
}

func cloneResult(r backend.Result) backend.Result {
	r.Value = bytes.Clone(r.Value)
	return r
}

func (g *Guard) primaryReadKind() *kind[string, backend.Result] {
	k := g.readKind()
	k.usesSpare = false
	k.call = func(ctx context.Context, _ backend.Backend, keys []string) []backend.Result {
		return g.extras.GetPrimary(ctx, keys)
	}
	k.queue = func(s *server) *queue[string, backend.Result] { return &s.primaryReads }
	return k
}

// fetch reads keys from b, and notes how large their values are.
func (g *Guard) fetch(ctx context.Context, b backend.Backend, keys []string) (results []backend.Result) {
	if many, ok := b.(backend.MultiGetter); ok && len(keys) > 1 {
		results = many.GetMany(ctx, keys)
		g.passOnAdvice()
	} else {
		value, found, err := b.Get(ctx, keys[0])
		results = []backend.Result{{Value: value, Found: found, Err: err}}
	}
	for i := range min(len(keys), len(results)) {
		if results[i].Err == nil {
			g.sizes.note(keys[i], len(results[i].Value))
		}
	}
	return results
}

func (g *Guard) passOnAdvice() {
	if g.extras.Advice == nil || g.hooks.Advise == nil || g.advised.Load() {
		return
	}
	if advice := g.extras.Advice(); advice != "" && !g.advised.Swap(true) {
		g.hooks.Advise(advice)
	}
}
