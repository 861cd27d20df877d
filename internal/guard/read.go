package guard

import (
	"context"
	"slices"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/fault"
)

// readOnLine reads key on the caller's goroutine, over a line that the caller has taken.
func (s *server) readOnLine(ctx context.Context, key string, deadline clock.Time) backend.Result {
	began := s.era()
	r := s.line.Get(ctx, s.guard.life, deadline, key)
	switch {
	case r.Err == nil:
		s.succeeded(began)
		return r
	case ctx.Err() != nil:
		return backend.Result{Err: ctx.Err()}
	case s.guard.life.Err() != nil:
		return backend.Result{Err: fault.ErrClosed}
	case deadline.Left() == 0:
		r.Err = fault.ErrTimeout
	}
	r.Err = typed(r.Err)
	s.failed(began, key, r.Err)
	return r
}

// read reads keys in a trip of their own.
func (s *server) read(ctx context.Context, keys []string, op Op) []backend.Result {
	t := s.guard.newTrip(ctx, s, keys[0], reading)
	results, err := run(ctx, t, clock.Now().Deadline(op.Timeout), func(ctx context.Context) ([]backend.Result, error) {
		return s.guard.fetch(ctx, keys, op.Primary)
	})
	if results == nil {
		return failedReads(len(keys), err)
	}
	return results
}

// fetch returns a result for each key, and an error if they all failed.
func (g *Guard) fetch(ctx context.Context, keys []string, primary bool) ([]backend.Result, error) {
	var results []backend.Result
	switch {
	case primary && g.ReadsReplicas():
		results = g.extras.GetPrimary(ctx, keys)
	case len(keys) == 1:
		value, found, err := g.backend.Get(ctx, keys[0])
		results = []backend.Result{{Value: value, Found: found, Err: err}}
	default:
		results = g.getter.GetMany(ctx, keys)
	}
	for i := range keys {
		results[i].Err = typed(results[i].Err)
	}
	return results, sharedError(len(keys), func(i int) error { return results[i].Err })
}

func failedReads(n int, err error) []backend.Result {
	return slices.Repeat([]backend.Result{{Err: err}}, n)
}
