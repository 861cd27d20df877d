package cached_test

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	. "github.com/cached/cached/internal/cachetest"
)

func TestRefreshWaitsForAnInnerRefreshThoughHoldHasNoRoom(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.Hold.Max = -1
		c, origin := New(t, opts), NewOrigin(t)
		render := func(ctx context.Context) (string, error) { return c.GetOrElse(ctx, "price", origin.Produce) }
		Set(t, c, "price", "old")
		require.NoError(t, c.MarkStale(t.Context(), "price"))
		Serves(t, c, "page", render, "old", cached.Loaded)
		inner := origin.Next()
		Serves(t, c, "page", render, "old", cached.Stale)
		pass(10 * time.Millisecond)
		inner.Return("new")
		pass(10 * time.Millisecond)
		Serves(t, c, "page", render, "new", cached.Fresh)
	})
}
