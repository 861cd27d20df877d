package guard

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/fault"
)

// maxMerged bounds the inputs of an operation that is merged with others.
const maxMerged = 16

type purpose int

const (
	reading purpose = iota
	writing
)

// kind is what merging and splitting need to know of reads, or of writes.
// An operation has an In and an Out for each key.
type kind[In, Out any] struct {
	purpose purpose
	key     func(In) string
	size    func(In) int // the bytes of values that are expected on the wire
	err     func(*Out) *error
	call    func(context.Context, backend.Backend, []In) []Out

	queue     func(*server) *queue[In, Out] // nil if nothing is merged
	clone     func(Out) Out                 // nil unless equal keys can share an answer
	done      func(*server, []In, []Out)    // hears how an operation went, unless its caller was in a hurry
	usesSpare bool                          // call may be given a spare's client
}

// do runs an operation that fits in one trip to s, and fills out.
func (k *kind[In, Out]) do(ctx context.Context, s *server, in []In, out []Out, op Op) {
	err := ctx.Err()
	if err == nil {
		err = s.admit(k.key(in[0]), op)
	}
	if err != nil {
		k.fail(out, err)
		return
	}
	if k.done != nil && (op.Timeout == 0 || op.Timeout >= s.guard.hooks.Timeout()) {
		defer func() {
			if ctx.Err() == nil {
				k.done(s, in, out)
			}
		}()
	}
	l := limitOf(op.Timeout)
	small := len(in) == 1 || (k.purpose == reading && len(in) <= maxMerged)
	if k.queue != nil && small && s.mayMerge() {
		k.queue(s).do(ctx, in, out, l)
		return
	}
	own := slices.Clone(in) // The trip may outlive its caller.
	if answers, err := k.alone(ctx, k.attempt(s, own), own, l); answers != nil {
		copy(out, answers)
	} else {
		k.fail(out, err)
	}
}

// alone makes a trip that nothing is merged into.
func (k *kind[In, Out]) alone(ctx context.Context, a attempt, in []In, l limit) ([]Out, error) {
	g := a.server.guard
	return run(ctx, g.newTrip(ctx, a, l), l, func(ctx context.Context) ([]Out, error) {
		return k.send(ctx, g.backend, in)
	})
}

// onSpare makes a trip on the caller's goroutine, over a spare that the caller has taken.
func (k *kind[In, Out]) onSpare(ctx context.Context, s *server, in []In, l limit) (out []Out) {
	a := k.attempt(s, in)
	err := s.spare.Use(ctx, s.guard.life, l.deadline, func(ctx context.Context, client backend.Backend) error {
		out = k.call(ctx, client, in)
		return k.outcome(out)
	})
	if !k.anyFailed(out) {
		a.judge(nil)
		return out
	}
	switch {
	case ctx.Err() != nil:
		err = ctx.Err()
	case s.guard.life.Err() != nil:
		err = fault.ErrClosed
	case l.deadline.Left() == 0:
		// The trip cannot run on. But the spare now rests, so the next ones can.
		err = fault.ErrTimeout
		if l.timeout >= a.allowance {
			a.judge(err)
		}
	default:
		a.judge(err)
		return out
	}
	k.fail(out, err)
	return out
}

func (k *kind[In, Out]) anyFailed(out []Out) bool {
	for i := range out {
		if *k.err(&out[i]) != nil {
			return true
		}
	}
	return false
}

// send calls the backend. It returns an error if every key failed.
func (k *kind[In, Out]) send(ctx context.Context, b backend.Backend, in []In) ([]Out, error) {
	out := k.call(ctx, b, in)
	if len(out) < len(in) {
		return nil, fmt.Errorf("backend returned %d results for %d keys", len(out), len(in))
	}
	return out, k.outcome(out)
}

// outcome gives the errors in out their types, and returns the first if all keys have one.
// A server that served any key is up.
func (k *kind[In, Out]) outcome(out []Out) error {
	served := false
	for i := range out {
		err := k.err(&out[i])
		*err = typed(*err)
		served = served || *err == nil
	}
	if served {
		return nil
	}
	return *k.err(&out[0])
}

func (k *kind[In, Out]) fail(out []Out, err error) {
	var failed Out
	*k.err(&failed) = err
	for i := range out {
		out[i] = failed
	}
}

func (k *kind[In, Out]) bytes(in []In) (total int) {
	for _, one := range in {
		total += k.size(one)
	}
	return total
}

// attempt begins an attempt on s.
func (k *kind[In, Out]) attempt(s *server, in []In) attempt {
	a := s.begin(k.key(in[0]), k.purpose)
	a.excused = len(in) > maxBatch+maxMerged || k.bytes(in) > maxBatchBytes
	return a
}

// typed makes a client's own timeout an ErrTimeout.
func typed(err error) error {
	if err == nil || errors.Is(err, fault.ErrTimeout) {
		return err
	}
	if timeout, ok := errors.AsType[netError](err); ok && timeout.Timeout() {
		return fmt.Errorf("%w: %w", fault.ErrTimeout, err)
	}
	return err
}
