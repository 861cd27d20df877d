package cached_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/cached/cached"
	. "github.com/cached/cached/internal/cachetest"
)

func TestSharedLeaseIsRenewedThoughTheReplyToItsClaimWasLost(t *testing.T) {
	opts := cached.Options{Timeout: 100 * time.Millisecond, Hold: cached.Hold{Fetches: 2}}
	leased(t, opts, func(t *testing.T, spy *Spy, a, b *Cache, origin *Origin) {
		reply := spy.PauseAfter(OpSwap)
		defer reply.Release()
		Ask(t.Context(), a, "key", NewOrigin(t).Produce)
		reply.Reached()
		sharer := parked(t, Ask(t.Context(), a, "key", origin.Produce))
		pass(3 * time.Second)
		other := parked(t, Ask(t.Context(), b, "key", origin.Produce))
		assert.Equal(t, 1, origin.Calls())
		origin.Next().Return("v")
		sharer.Returns(t, "v", cached.Loaded)
		other.Returns(t, "v", cached.Shared)
	})
}
