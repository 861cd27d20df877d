package sim

import (
	"fmt"
	"slices"
	"time"

	"github.com/cached/cached/internal/history"
)

type faultKind string

const (
	flaky    faultKind = "flaky"    // operations and messages are delayed, are lost or land late
	frozen   faultKind = "frozen"   // what is sent meanwhile lands when it thaws, unless it comes back empty
	refused  faultKind = "refused"  // connections fail at once
	dropped  faultKind = "dropped"  // nothing gets through, and nothing says so
	readOnly faultKind = "readOnly" // every write is refused
	full     faultKind = "full"     // values are refused, but not removals
)

// every stands for all servers or all instances.
const every = -1

// longestDelay bounds the delay of a flaky message, and of a flaky operation that is not late.
const longestDelay = 300 * ms

// fault is a trouble between some instances and some servers.
type fault struct {
	history.Span
	kind     faultKind
	server   int
	instance int
	empties  bool          // the server comes back empty
	lateBy   time.Duration // the latest that a flaky operation lands
}

func (f fault) String() string {
	return fmt.Sprintf("%s %v: server %d, instance %d, empties %v, late by %v",
		f.kind, f.Span, f.server, f.instance, f.empties, f.lateBy)
}

func (f fault) refusesWrites() bool { return f.kind == readOnly || f.kind == full }

// faults are a seed's schedule. It is fixed at the start, so the checks can ask about any time.
type faults []fault

func pickFaults(d dice, s *scenario) faults {
	var all faults
	for range 1 + d.IntN(3) {
		f := fault{server: d.IntN(s.servers), instance: every}
		f.Begin = d.between(200*ms, s.length)
		f.End = f.Begin + d.between(250*ms, pick(d, 500*ms, 4*time.Second, 8*time.Second))
		switch d.IntN(7) {
		case 0, 1:
			f.kind = flaky
			f.instance = pick(d, every, d.IntN(s.instances))
			f.lateBy = pick(d, 400*ms, 2*time.Second, 15*time.Second)
		case 2:
			f.kind = frozen
			f.empties = d.oneIn(2)
		case 3:
			f.kind = refused
			f.empties = true
		case 4, 5:
			f.kind = pick(d, readOnly, full)
		default:
			f.kind = pick(d, refused, dropped)
			f.server = every
			f.instance = d.IntN(s.instances)
		}
		all = append(all, f)
	}
	return all
}

func (all faults) where(wanted func(fault) bool) faults {
	var found faults
	for _, f := range all {
		if wanted(f) {
			found = append(found, f)
		}
	}
	return found
}

// of returns the faults that touch an instance, which may be every.
func (all faults) of(instance int) faults {
	return all.where(func(f fault) bool { return instance == every || f.instance == every || f.instance == instance })
}

// on returns the faults that touch one of the servers.
func (all faults) on(servers ...int) faults {
	return all.where(func(f fault) bool { return f.server == every || slices.Contains(servers, f.server) })
}

// during returns the faults that overlap a time.
func (all faults) during(begin, end time.Duration) faults {
	return all.where(func(f fault) bool { return f.Overlaps(history.Span{Begin: begin, End: end}) })
}

// ofNetwork leaves out the faults of a server that still answers.
func (all faults) ofNetwork() faults {
	return all.where(func(f fault) bool { return !f.refusesWrites() })
}

// lasting returns the faults, each made longer by what its effects may outlast it.
func (all faults) lasting(extra func(fault) time.Duration) faults {
	longer := slices.Clone(all)
	for i, f := range longer {
		longer[i].End += extra(f)
	}
	return longer
}

func (all faults) exist() bool { return len(all) > 0 }

// calmFor returns the end of the first stretch of length d, from a time on, that has no fault.
func (all faults) calmFor(d, from time.Duration) time.Duration {
	for {
		found := all.during(from, from+d)
		if !found.exist() {
			return from + d
		}
		from = found[0].End + 1
	}
}

// end returns when the last fault is over, and all that it delayed has landed.
func (all faults) end() time.Duration {
	var end time.Duration
	for _, f := range all {
		end = max(end, f.End+f.lateBy)
	}
	return end
}
