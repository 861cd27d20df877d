package cached_test

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	. "github.com/cached/cached/internal/cachetest"
)

func TestOperationEndsByTimeoutOrContextAndItsLateReplyGoesNowhere(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		c := New(t, cached.Options{Backend: spy, Timeout: time.Second})
		Set(t, c, "a", "A")
		Set(t, c, "b", "B")
		for limit, want := range map[time.Duration]error{time.Millisecond: context.DeadlineExceeded, time.Hour: cached.ErrTimeout} {
			reply, start := spy.PauseAfter(OpGet), time.Now()
			ctx, cancel := context.WithTimeout(t.Context(), limit)
			_, _, err := c.Get(ctx, "a")
			cancel()
			require.ErrorIs(t, err, want)
			require.ErrorIs(t, err, context.DeadlineExceeded)
			assert.Equal(t, min(limit, time.Second), time.Since(start))
			reply.Release()
			Holds(t, c, "b", "B")
		}
		assert.EqualValues(t, 1, c.Stats().Timeouts)
	})
}

func TestServerThatKeepsFailingIsSkippedUntilItIsBack(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		var logs Logs
		c := New(t, cached.Options{Backend: spy, Logger: logs.Logger()})
		Set(t, c, "key", "v")
		spy.Fail(ErrBackend, OpGet, OpSet, OpDelete)
		for range 100 {
			Serves(t, c, "key", Value("loaded"), "loaded", cached.Loaded)
		}
		assert.Equal(t, 5, spy.Count(OpGet))
		assert.LessOrEqual(t, spy.Count(OpSet), 6)
		_, _, err := c.Get(t.Context(), "key")
		require.ErrorIs(t, err, cached.ErrUnavailable)
		require.ErrorIs(t, c.Set(t.Context(), "other", "w"), ErrBackend)
		require.ErrorIs(t, c.Unset(t.Context(), "other"), ErrBackend)

		spy.Fail(nil, OpGet, OpSet, OpDelete)
		pass(time.Second)
		Holds(t, c, "key", "v")
		assert.Equal(t, []int{1, 1}, []int{logs.Count("is down"), logs.Count("is back")})
	})
}
