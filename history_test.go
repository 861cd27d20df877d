package cached_test

import (
	"testing"

	"github.com/cached/cached"
	. "github.com/cached/cached/internal/cachetest"
	"github.com/cached/cached/memory"
)

func TestHistoryOfOneInstance(t *testing.T) {
	t.Parallel()
	Matrix(t, func(t *testing.T, opts cached.Options, tags bool) {
		if opts.Backend = NewSpy(t); opts.Near.MaxEntries == 0 {
			opts.Backend = newMemory(t, memory.Options{})
		}
		CheckHistory(t, Workload{Fleet: Fleet(t, 1, opts), Ordered: true, Tags: tags, Clear: true, MaxLoads: opts.MaxLoads})
	})
}

func TestHistoryOfAFleet(t *testing.T) {
	t.Parallel()
	Matrix(t, func(t *testing.T, opts cached.Options, tags bool) {
		opts.Backend = NewSpy(t)
		CheckHistory(t, Workload{Fleet: Fleet(t, 3, opts), Ordered: opts.Lease > 0, Tags: tags, Clear: true, MaxLoads: opts.MaxLoads})
	})
}
