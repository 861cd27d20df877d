package sim

import (
	"context"
	"errors"
	"slices"

	"github.com/cached/cached/internal/history"
)

func (n *nesting) check() {
	n.checkAnswers()
	n.checkWorking()
	for _, m := range n.members {
		for _, key := range m.keys {
			loads := slices.DeleteFunc(slices.Clone(n.runs), func(r *run) bool { return !slices.Contains(r.keys, key) })
			loads = slices.DeleteFunc(loads, func(r *run) bool { return n.mayFreeABatch(key, r) })
			for _, r := range loads {
				n.checkShare(key, r, loads)
			}
		}
	}
}

// mayFreeABatch reports whether r may load key for a producer that a batch waits for. The key's
// other loads may wait for that batch in turn, so r has to start however many they are.
func (n *nesting) mayFreeABatch(key string, r *run) bool {
	return slices.ContainsFunc(n.calls, func(c *call) bool {
		asked := c.nested && slices.Contains(c.keys, key) && c.Begin <= r.Begin && (r.Begin <= c.End || c.left)
		return asked && slices.ContainsFunc(n.runs, func(batch *run) bool {
			return batch != r && len(batch.keys) > 1 && batch.Overlaps(c.Span)
		})
	})
}

// checkAnswers checks that each call got an answer, unless its context ended or a producer hung.
func (n *nesting) checkAnswers() {
	hung := slices.ContainsFunc(n.stints, func(s stint) bool { return s.End-s.Begin >= n.opts.LoadTimeout })
	for _, c := range n.calls {
		timedOut := errors.Is(c.err, context.DeadlineExceeded)
		var kind string
		switch {
		case c.End == history.Never:
			kind = "a call never ended"
		case c.err == nil, hung && timedOut:
			continue
		case c.End-c.Begin >= n.opts.LoadTimeout:
			kind = "a call timed out, though no key needs itself"
		case c.left && (timedOut || errors.Is(c.err, context.Canceled)):
			continue
		default:
			kind = "a call ended with an error that nothing explains"
		}
		n.reportFrom(c.Begin, progress, kind, c.keys[0], c.End, "%s%v %v: %v", c.method, c.keys, c.Span, c.err)
	}
}

// checkWorking checks that no more than MaxLoads producers of one cache
// worked at once. One that has run for a second LoadTimeout no longer counts.
func (n *nesting) checkWorking() {
	for _, s := range n.stints {
		key := s.run.keys[0]
		var working [][]string
		for _, other := range n.stints {
			until := min(other.End, other.run.Begin+2*n.opts.LoadTimeout)
			if other.Begin <= s.Begin && s.Begin < until && n.home[other.run.keys[0]] == n.home[key] {
				working = append(working, other.run.keys)
			}
		}
		if len(working) > n.opts.MaxLoads {
			n.report(economy, "more producers than MaxLoads worked at once", key, s.Begin, "%v at %v", working, s.Begin)
		}
	}
}
