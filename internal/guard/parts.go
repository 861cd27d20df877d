package guard

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/parallel"
)

const (
	// MaxPart is how many keys a server handles in a few milliseconds.
	MaxPart      = 1024
	maxPartBytes = 1 << 20
	// FewParts is how many are on the wire together. More would use up each other's timeouts.
	FewParts = 2
	// SingleParts is that for a backend that takes one key at a time.
	SingleParts = 32
)

// scatter runs an operation on any number of keys, and returns the outputs in the order of the inputs.
// Unless grouped, each key takes a trip of its own.
func (k *kind[In, Out]) scatter(ctx context.Context, g *Guard, in []In, grouped bool, op Op) []Out {
	out := make([]Out, len(in))
	if len(in) == 1 {
		k.do(ctx, g.serverOf(k.key(in[0])), in, out, op)
		return out
	}
	key := func(i int) string { return k.key(in[i]) }
	size := func(i int) int { return k.size(in[i]) }
	g.inParts(len(in), key, size, grouped, func(s *server, at []int, silence error) error {
		in, own := in, out
		if len(at) < len(in) {
			in = convert(at, func(i int) In { return in[i] })
			own = make([]Out, len(at))
		}
		if silence != nil {
			k.fail(own, silence)
		} else {
			k.do(ctx, s, in, own, op)
		}
		for n, i := range at {
			out[i] = own[n]
		}
		return k.outcome(own)
	})
	return out
}

// InParts splits a write of n keys as the guard would, and calls send with the indexes of each part,
// several at a time. send returns an error if the whole part failed. If it is given
// one, the part's server has just been silent, and the part is to fail with that unsent.
func (g *Guard) InParts(n int, key func(i int) string, send func(at []int, silence error) error) {
	g.inParts(n, key, func(int) int { return 0 }, g.Pipelines(), func(_ *server, at []int, silence error) error {
		return send(at, silence)
	})
}

// sender sends one part of an operation, as for InParts.
type sender func(s *server, at []int, silence error) error

func (g *Guard) inParts(n int, key func(int) string, size func(int) int, grouped bool, send sender) {
	most, width := MaxPart, FewParts
	if !grouped {
		most, width = 1, SingleParts
	}
	var (
		servers []*server
		places  [][]int
	)
	for i := range n {
		name := g.locate(key(i))
		at := slices.IndexFunc(servers, func(s *server) bool { return s.name == name })
		if at < 0 {
			at = len(servers)
			servers = append(servers, g.server(name, key(i)))
			places = append(places, make([]int, 0, min(n-i, MaxPart)))
		}
		places[at] = append(places[at], i)
	}
	parallel.Each(len(servers), func(i int) { servers[i].sendParts(cut(places[i], size, most), width, send) })
}

// sendParts gives each part its own timeout. Once one has waited that out on a
// silent server, those that have not been sent fail with it.
func (s *server) sendParts(parts [][]int, width int, send sender) {
	var silence atomic.Pointer[error]
	start := clock.Now()
	parallel.EachAtMost(width, len(parts), func(n int) {
		if err := silence.Load(); err != nil {
			_ = send(s, parts[n], *err) // It returns what it is given.
			return
		}
		began := clock.Now()
		if err := send(s, parts[n], nil); errors.Is(err, fault.ErrTimeout) && s.silent(start, began) {
			silence.Store(&err)
		}
	})
}

// silent reports whether the server is why a part timed out, in a batch that started earlier.
func (s *server) silent(start, began clock.Time) bool {
	waited := clock.Now() - began
	if s.guard.pulse.lagSince(began) > 0 { // Nothing could be heard meanwhile, so go by the parts before it.
		return !s.answeredAfter(max(start, began-waited))
	}
	return !s.answeredAfter(began + waited/2)
}

// cut splits the indexes of one server's keys into parts.
func cut(at []int, size func(int) int, most int) (parts [][]int) {
	first, bytes := 0, 0
	for n, i := range at {
		if n-first == most || (n > first && bytes+size(i) > maxPartBytes) {
			parts = append(parts, at[first:n])
			first, bytes = n, 0
		}
		bytes += size(i)
	}
	return append(parts, at[first:])
}
