package guard_test

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/guard"
)

var insist = guard.Op{Timeout: op.Timeout, Insist: true}

// batches are the operations on many keys. Each returns an error or nil for each key.
var batches = map[string]func(*testing.T, *guard.Guard, []string) []error{
	"get": func(t *testing.T, g *guard.Guard, keys []string) (errs []error) {
		for i, r := range g.GetMany(t.Context(), keys, insist) {
			if errs = append(errs, r.Err); r.Err == nil && string(r.Value) != keys[i] {
				t.Fatalf("key %s got %s", keys[i], r.Value)
			}
		}
		return errs
	},
	"set": func(t *testing.T, g *guard.Guard, keys []string) []error {
		var items []backend.Item
		for _, key := range keys {
			items = append(items, backend.Item{Key: key})
		}
		return g.SetMany(t.Context(), items, insist)
	},
	"delete": func(t *testing.T, g *guard.Guard, keys []string) []error {
		return g.DeleteMany(t.Context(), keys, insist)
	},
	"swap": func(t *testing.T, g *guard.Guard, keys []string) (errs []error) {
		var swaps []guard.Swap
		for _, key := range keys {
			swaps = append(swaps, guard.Swap{Item: backend.Item{Key: key}})
		}
		for _, swapped := range g.SwapMany(t.Context(), swaps, insist) {
			errs = append(errs, swapped.Err)
		}
		return errs
	},
}

func TestEachPartOfALargeBatchHasItsOwnTimeout(t *testing.T) {
	for name, batch := range batches {
		t.Run(name, func(t *testing.T) {
			pipelined(t, 900*time.Millisecond, func(t *testing.T, g *guard.Guard, s *shards) {
				assert.Empty(t, batch(t, g, nil))
				start := time.Now()
				require.NoError(t, errors.Join(batch(t, g, keysOn("a", 8192))...))
				assert.Equal(t, slices.Repeat([]int{1024}, 8), s.sizes())
				assert.Equal(t, 4*900*time.Millisecond, time.Since(start), "two parts go at a time")
				require.NoError(t, errors.Join(batch(t, g, keysOn("a", 20_000))...))
			})
		})
	}
}

func TestFrozenServerCostsABatchOneTimeoutAndOtherServersNothing(t *testing.T) {
	check := func(batch func(*testing.T, *guard.Guard, []string) []error, n int) func(*testing.T, *guard.Guard, *shards) {
		return func(t *testing.T, g *guard.Guard, _ *shards) {
			start := time.Now()
			errs := batch(t, g, append(keysOn("a", n), keysOn("b", 2000)...))
			assert.Equal(t, op.Timeout, time.Since(start))
			assert.False(t, slices.ContainsFunc(errs[:n], func(err error) bool { return !errors.Is(err, fault.ErrTimeout) }))
			assert.NoError(t, errors.Join(errs[n:]...))
		}
	}
	for name, batch := range batches {
		t.Run(name, func(t *testing.T) { pipelined(t, time.Hour, check(batch, 20_000)) })
	}
	t.Run("one key a trip", func(t *testing.T) { guarded(t, time.Hour, check(batches["delete"], 500)) })
}

func TestPartThatIsLostFailsAlone(t *testing.T) {
	guarded(t, 200*time.Millisecond, func(t *testing.T, g *guard.Guard, _ *shards) {
		errs := batches["get"](t, g, append([]string{"a-hang"}, keysOn("a", 20_000)...))
		require.ErrorIs(t, errs[0], fault.ErrTimeout)
		assert.NoError(t, errors.Join(errs[1024:]...))
	})
}

func TestPartsAreBoundedInBytesToo(t *testing.T) {
	pipelined(t, 0, func(t *testing.T, g *guard.Guard, s *shards) {
		var items []backend.Item
		keys := keysOn("a", 8)
		for _, key := range keys {
			items = append(items, backend.Item{Key: key, Value: make([]byte, 500<<10)})
		}
		require.NoError(t, errors.Join(g.SetMany(t.Context(), items, op)...))
		assert.Equal(t, []int{2, 2, 2, 2}, s.sizes())
		require.NoError(t, errors.Join(batches["get"](t, g, keys)...))
		assert.Greater(t, len(s.sizes()), 5, "the read knows their sizes")
	})
}

func TestBatchThatIsTooMuchForAHealthyServerLeavesItsBreakerClosed(t *testing.T) {
	pipelined(t, time.Hour, func(t *testing.T, g *guard.Guard, s *shards) {
		time.AfterFunc(time.Millisecond, func() { s.set(func() { s.latency["a"] = 0 }) })
		require.ErrorIs(t, batches["set"](t, g, keysOn("a", 8192))[0], fault.ErrTimeout)
		read(t.Context(), g, "a", op).Ends(t, nil)
		s.set(func() { assert.Empty(t, s.changes) })
	})
}
