package load

import "slices"

// Hold is cached.Hold. With its zero value a flight has one run, whose result
// is for the whole queue, and this file can be skipped.
type Hold struct {
	Max       int
	Fetches   int
	OwnResult bool
	OwnError  bool
}

// fetches is how many runs a flight may have before the caller queues. A batch never races another load.
func (c *caller) fetches() int {
	if c.Many != nil {
		return 1
	}
	return c.engine.Hold.Fetches
}

// full reports whether the queue takes no more. There is always room to wait for a write-back.
func (f *flight) full() bool {
	most := f.line.engine.Hold.Max
	if most == 0 || f.queue.Len() < most {
		return false
	}
	ahead := f.ahead()
	return ahead == nil || !ahead.finishing()
}

// shares reports whether r's result is for the queue too.
func (f *flight) shares(r *run) bool {
	if f.winner != nil {
		return r == f.winner
	}
	return !r.result.failed() || !f.line.engine.Hold.OwnError
}

// dropRivals cancels the runs that the winner has made needless, and queues their waiters for its result.
func (f *flight) dropRivals() {
	for _, r := range slices.Backward(f.runs) {
		switch w := r.owner; {
		case r == f.winner:
		case w == nil:
			f.retire(r)
		case !f.line.engine.Hold.OwnResult && f.winner.suits(w):
			f.retire(r)
			w.enqueue()
		}
	}
}
