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
	// A part is what a server handles in a few milliseconds.
	maxPart      = 1024
	maxPartBytes = 1 << 20

	// Parts that are on the wire together use up each other's timeouts, so few are.
	fewParts = 2
	// A write of up to this many parts sends them all, because other writes of its keys wait for its end.
	writeParts = 8
	// singleParts is for a backend that takes one key at a time.
	singleParts = 32
)

// scatter runs an operation on any number of keys, and returns the outputs in the order of the inputs.
// Unless grouped, each key takes a trip of its own.
func (k *kind[In, Out]) scatter(ctx context.Context, g *Guard, in []In, grouped bool, op Op) []Out {
	out := make([]Out, len(in))
	if len(in) == 0 {
		return out
	}
	first := g.serverOf(k.key(in[0]))
	if !slices.ContainsFunc(in[1:], func(one In) bool { return g.locate(k.key(one)) != first.name }) {
		k.inParts(ctx, first, in, out, grouped, op)
		return out
	}
	var servers []*server
	places := map[*server][]int{}
	for i, one := range in {
		s := g.serverOf(k.key(one))
		if places[s] == nil {
			servers = append(servers, s)
		}
		places[s] = append(places[s], i)
	}
	parallel.Each(len(servers), func(n int) {
		at := places[servers[n]]
		own := make([]Out, len(at))
		k.inParts(ctx, servers[n], convert(at, func(i int) In { return in[i] }), own, grouped, op)
		for j, i := range at {
			out[i] = own[j]
		}
	})
	return out
}

// inParts gives each part its own timeout. Once one has waited that out on a
// silent server, those that have not been sent fail with it.
func (k *kind[In, Out]) inParts(ctx context.Context, s *server, in []In, out []Out, grouped bool, op Op) {
	most, width := maxPart, fewParts
	if !grouped {
		most, width = 1, singleParts
	} else if k.purpose == writing && len(in) <= writeParts*maxPart {
		width = writeParts
	}
	if len(in) == 1 || (len(in) <= most && k.bytes(in) <= maxPartBytes) {
		k.do(ctx, s, in, out, op)
		return
	}
	cuts, start := k.cut(in, most), clock.Now()
	var silence atomic.Pointer[error]
	parallel.EachAtMost(width, len(cuts)-1, func(n int) {
		in, out := in[cuts[n]:cuts[n+1]], out[cuts[n]:cuts[n+1]]
		if err := silence.Load(); err != nil {
			k.fail(out, *err)
			return
		}
		began := clock.Now()
		k.do(ctx, s, in, out, op)
		if err := k.outcome(out); errors.Is(err, fault.ErrTimeout) && s.silent(start, began) {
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

// cut returns the index at which each part starts, and then len(in).
func (k *kind[In, Out]) cut(in []In, most int) []int {
	cuts, bytes := []int{0}, 0
	for i, one := range in {
		size := k.size(one)
		if n := i - cuts[len(cuts)-1]; n == most || (n > 0 && bytes+size > maxPartBytes) {
			cuts, bytes = append(cuts, i), 0
		}
		bytes += size
	}
	return append(cuts, len(in))
}
