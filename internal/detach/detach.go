// Package detach separates work from the caller who waits for it: the caller
// can leave work that ignores its context, and work can outlive its caller.
package detach

import (
	"bytes"
	"context"
)

type unwatched struct{ context.Context }

// Unwatched marks ctx as one whose caller already waits elsewhere, so that Do
// spends no second goroutine on it. Contexts derived from it are not marked.
func Unwatched(ctx context.Context) context.Context { return unwatched{ctx} }

// Do returns what call returns, or ctx's error as soon as ctx ends.
// An abandoned call runs on, and its result is dropped.
func Do[T any](ctx context.Context, call func() (T, error)) (T, error) {
	var zero T
	if err := ctx.Err(); err != nil {
		return zero, err
	}
	if !mayAbandon(ctx) {
		return call()
	}
	var (
		value T
		err   error
		done  = make(chan struct{})
	)
	go func() {
		defer close(done)
		value, err = call()
	}()
	select {
	case <-done:
		return value, err
	case <-ctx.Done():
		return zero, ctx.Err()
	}
}

// Own returns data for a call under Do to read: a copy, if the call may outlive
// the caller, who is then free to change the original.
func Own(ctx context.Context, data []byte) []byte {
	if mayAbandon(ctx) {
		return bytes.Clone(data)
	}
	return data
}

func mayAbandon(ctx context.Context) bool {
	_, marked := ctx.(unwatched)
	return !marked && ctx.Done() != nil
}

// Graft returns a context that has the values of ctx, but ends only when life does.
func Graft(life, ctx context.Context) context.Context {
	return &grafted{Context: life, values: context.WithoutCancel(ctx)}
}

type grafted struct {
	context.Context
	values context.Context
}

func (g *grafted) Value(key any) any {
	if value := g.values.Value(key); value != nil {
		return value
	}
	return g.Context.Value(key)
}
