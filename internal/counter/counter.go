// Package counter is a set of counters that many cores can raise at once
// without fighting over a cache line.
package counter

import (
	"sync/atomic"
	"unsafe"
)

const (
	// Size is the number of counters in a Set.
	Size = 24

	stripeBits = 6
)

// Set is Size counters. The zero value is ready to use.
type Set struct {
	stripes [1 << stripeBits][Size]atomic.Uint64
}

// Inc adds one to counter i.
func (s *Set) Inc(i int) {
	// Each goroutine has its own stack, so the address of a local picks a stripe
	// that is mostly its own. The address is only hashed, never followed.
	// With a random stripe, a hit in memory takes a tenth more CPU time.
	var local byte
	stack := uint64(uintptr(unsafe.Pointer(&local))) >> 11 //nolint:gosec // See above.
	s.stripes[stack*0x9E3779B97F4A7C15>>(64-stripeBits)][i].Add(1)
}

// Load returns the value of counter i.
func (s *Set) Load(i int) uint64 {
	var sum uint64
	for stripe := range s.stripes {
		sum += s.stripes[stripe][i].Load()
	}
	return sum
}
