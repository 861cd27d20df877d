package guard_test

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/cachetest"
	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/guard"
)

// fillLanes starts the reads behind which later ones gather.
func fillLanes(t *testing.T, g *guard.Guard) {
	read(t.Context(), g, "a-first", op)
	read(t.Context(), g, "a-second", op)
}

func TestEqualKeysGoOnceAndEachCallerKeepsItsBytes(t *testing.T) {
	guarded(t, 100*time.Microsecond, func(t *testing.T, g *guard.Guard, s *shards) {
		fillLanes(t, g)
		values, calls := make([][]byte, 100), []*cachetest.Call{}
		for i := range values {
			calls = append(calls, begin(func() error {
				r := g.Get(t.Context(), "a-hot", op)
				values[i] = append(r.Value[:1], byte(i))
				return r.Err
			}))
		}
		for _, call := range calls {
			call.Ends(t, nil)
		}
		for i, value := range values {
			assert.Equal(t, []byte{'a', byte(i)}, value)
		}
		assert.Equal(t, []int{1, 1, 1}, s.sizes())
	})
}

func TestFewKeysAreMergedWithOtherReads(t *testing.T) {
	guarded(t, 100*time.Microsecond, func(t *testing.T, g *guard.Guard, s *shards) {
		fillLanes(t, g)
		calls := []*cachetest.Call{read(t.Context(), g, "a-single", op)}
		for _, key := range keysOn("a", 10) {
			calls = append(calls, begin(func() error {
				results := g.GetMany(t.Context(), []string{key, "a-tag", "a-bad"}, op)
				assert.Equal(t, []string{key, "a-tag"}, []string{string(results[0].Value), string(results[1].Value)})
				assert.ErrorIs(t, results[2].Err, errKey)
				return results[0].Err
			}))
		}
		for _, call := range calls {
			call.Ends(t, nil)
		}
		assert.Equal(t, []int{1, 1, 13}, s.sizes())
	})
}

func TestSmallReadsDoNotTimeOutBehindABulkyValue(t *testing.T) {
	guarded(t, 10*time.Millisecond, func(t *testing.T, g *guard.Guard, s *shards) {
		// The first time nobody knows of it, and the merged read is broken up.
		for _, want := range []time.Duration{271 * time.Millisecond, 11 * time.Millisecond} {
			fillLanes(t, g)
			start := time.Now()
			small, bulky, other := read(t.Context(), g, "a1", op), read(t.Context(), g, "a-hang", op), read(t.Context(), g, "a2", op)
			small.Ends(t, nil)
			other.Ends(t, nil)
			assert.InDelta(t, want, time.Since(start), float64(time.Millisecond))
			bulky.Ends(t, fault.ErrTimeout)
		}
		s.set(func() { assert.Empty(t, s.changes) })
	})
}

func TestValueThatWasWrittenBulkyIsReadApartUntilItIsSmall(t *testing.T) {
	guarded(t, 100*time.Microsecond, func(t *testing.T, g *guard.Guard, s *shards) {
		require.NoError(t, g.SetMany(t.Context(), []backend.Item{{Key: "a-big", Value: make([]byte, 1<<20)}}, op)[0])
		for _, want := range [][][]string{{{"a1", "a2"}, {"a-big"}}, {{"a1", "a-big", "a2"}}} {
			fillLanes(t, g)
			s.set(func() { s.trips = nil })
			var calls []*cachetest.Call
			for _, key := range []string{"a1", "a-big", "a2", "a-big"} {
				calls = append(calls, read(t.Context(), g, key, op))
			}
			for _, call := range calls {
				call.Ends(t, nil)
			}
			s.set(func() { assert.ElementsMatch(t, want, s.trips) })
		}
	})
}

func TestMergedReadOnASlowLinkIsNotBrokenUp(t *testing.T) {
	guarded(t, 900*time.Millisecond, func(t *testing.T, g *guard.Guard, s *shards) {
		fillLanes(t, g)
		one, other := read(t.Context(), g, "a1", op), read(t.Context(), g, "a2", op)
		one.Ends(t, nil)
		other.Ends(t, nil)
		assert.Equal(t, []int{1, 1, 2, 1}, s.sizes(), "the last is the check")
	})
}

func TestCloseEndsReadsThatGatherOrAreOnTheWire(t *testing.T) {
	guarded(t, time.Hour, func(t *testing.T, g *guard.Guard, _ *shards) {
		start := time.Now()
		var calls []*cachetest.Call
		for _, key := range keysOn("a", 5) {
			calls = append(calls, read(context.Background(), g, key, guard.Op{}))
		}
		g.Close()
		for _, call := range append(calls, read(t.Context(), g, "a", op)) {
			call.Ends(t, fault.ErrClosed)
		}
		assert.Zero(t, time.Since(start))
	})
}
