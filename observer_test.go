package cached_test

import (
	"context"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/cached/cached"
	. "github.com/cached/cached/internal/cachetest"
)

func TestObserverThatPanicsBreaksNoCall(t *testing.T) {
	var logs Logs
	for _, observer := range []cached.Observer{
		{OnEvent: func(context.Context, cached.Event) { panic("boom") }},
		{OnLoad: func(context.Context, cached.LoadInfo) (context.Context, func(error)) { panic("boom") }},
		{OnLoad: func(context.Context, cached.LoadInfo) (context.Context, func(error)) {
			return nil, func(error) { panic("boom") }
		}},
	} {
		Serves(t, New(t, cached.Options{Observer: observer, Logger: logs.Logger()}), "key", Value("v"), "v", cached.Loaded)
	}
	assert.Equal(t, 3, logs.Count("observer panicked"))
}

func TestStatsAndObserverTellOfTheSameEvents(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		var (
			mu        sync.Mutex
			durations = map[string][]time.Duration{}
			loads     []cached.LoadInfo
		)
		c := Open[string](t, "kittens", cached.Options{
			Backend: spy, Near: near, Hold: cached.Hold{Max: 1}, FreshFor: time.Second, Expire: 2 * time.Second, StaleIfError: time.Hour,
			Observer: cached.Observer{
				OnEvent: func(_ context.Context, event cached.Event) {
					mu.Lock()
					defer mu.Unlock()
					durations[event.Kind.String()] = append(durations[event.Kind.String()], event.Duration)
				},
				OnLoad: func(ctx context.Context, load cached.LoadInfo) (context.Context, func(error)) {
					loads = append(loads, load)
					return context.WithValue(ctx, traceKey{}, "observed"), nil
				},
			},
		})
		origin, ctx := NewOrigin(t), t.Context()
		parked(t, Ask(ctx, c, "key", origin.Produce))
		parked(t, Ask(ctx, c, "key", origin.Produce))
		Ask(ctx, c, "key", origin.Produce).Ends(t, cached.ErrHoldFull)
		pass(7 * time.Millisecond)
		load := origin.Next()
		assert.Equal(t, "observed", load.Ctx.Value(traceKey{}))
		load.Return("v")
		synctest.Wait()
		Serves(t, c, "key", origin.Produce, "v", cached.Fresh)
		pass(time.Second)
		Serves(t, c, "key", Failure(ErrOrigin), "v", cached.Stale)
		pass(time.Second)
		Serves(t, c, "key", Failure(ErrOrigin), "v", cached.Fallback)
		spy.PauseBefore(OpSet)
		Go(func() error { return c.Set(ctx, "key", "v", cached.Timeout(3*time.Millisecond)) }).Ends(t, cached.ErrTimeout)

		assert.Equal(t, cached.Stats{
			FreshHits: 1, StaleHits: 1, NearHits: 2, Misses: 4, Loads: 2, SharedWaits: 1, LoadErrors: 2,
			Refreshes: 1, Refusals: 1, Fallbacks: 1, BackendErrors: 1, Timeouts: 1,
		}, c.Stats())
		const ms = time.Millisecond
		assert.Equal(t, map[string][]time.Duration{
			"fresh_hit": {0}, "stale_hit": {0}, "near_hit": {0, 0}, "miss": {0, 0, 0, 0}, "load": {7 * ms, 0}, "shared_wait": {7 * ms},
			"load_error": {0, 0}, "refresh": {0}, "refusal": {0}, "fallback": {0}, "backend_error": {3 * ms}, "timeout": {3 * ms},
		}, durations)
		assert.Equal(t, []cached.LoadInfo{{"kittens", 1, false}, {"kittens", 1, true}, {"kittens", 1, false}}, loads)
	})
}
