package cached_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	. "github.com/cached/cached/internal/cachetest"
)

// reloadAfterFailedMark has c refresh "key" before the repeat of a mark can land.
func reloadAfterFailedMark(t *testing.T, spy *Spy, c *Cache) {
	spy.Fail(ErrBackend, OpSwap)
	require.Error(t, c.MarkStale(t.Context(), "key"))
	spy.Fail(nil, OpSwap)
	Serves(t, c, "key", Value("reloaded"), "own", cached.Stale)
	pass(10 * time.Millisecond)
	Holds(t, c, "key", "reloaded")
}

func TestLoadThatEndsAFailedMarkLeavesAnotherVersionStale(t *testing.T) {
	onServers(t, func(t *testing.T, spy *Spy, opts cached.Options) {
		old, next := versions(t, opts)
		Set(t, next, "key", "own")
		Serves(t, old, "key", Value("marked"), "marked", cached.Loaded)
		reloadAfterFailedMark(t, spy, next)
		Serves(t, old, "key", Value("new"), "marked", cached.Stale)
	})
}

func TestLoadThatEndsAFailedMarkHasAnotherVersionsLoadStoredAsStale(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		old, next := versions(t, cached.Options{Backend: spy, Lease: time.Second})
		origin := NewOrigin(t)
		Set(t, next, "key", "own")
		call := Ask(t.Context(), old, "key", origin.Produce)
		load := origin.Next()
		reloadAfterFailedMark(t, spy, next)
		load.Return("marked")
		call.Returns(t, "marked", cached.Loaded)
		Serves(t, old, "key", Value("new"), "marked", cached.Stale)
	})
}
