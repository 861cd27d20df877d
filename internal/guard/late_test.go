package guard

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/parallel"
	"github.com/cached/cached/noop"
)

type slow struct {
	noop.Backend
	latency time.Duration
}

func (s *slow) Get(ctx context.Context, _ string) ([]byte, bool, error) {
	clock.Sleep(ctx, s.latency)
	return nil, false, ctx.Err()
}

func TestProcessThatStaysLateTellsASlowReplyFromAFrozenServer(t *testing.T) {
	const timeout = 100 * time.Millisecond
	for latency, want := range map[time.Duration]bool{3 * timeout: false, time.Hour: true} {
		synctest.Test(t, func(t *testing.T) {
			workers := new(parallel.Group)
			g := New(&slow{latency: latency}, workers, Hooks{Timeout: func() time.Duration { return timeout }, Down: func(string, error) {}})
			defer workers.Wait(time.Hour)
			defer g.Close()
			// Nothing is ever late in a bubble, so this backdates the beats.
			workers.Go(func() {
				for clock.Sleep(g.life, time.Millisecond) {
					g.pulse.mu.Lock()
					g.pulse.due = clock.Now().Add(-timeout / 2)
					g.pulse.mu.Unlock()
				}
			})
			for range 100 {
				if err := g.Get(t.Context(), "key", Op{Timeout: timeout}).Err; !want {
					require.ErrorIs(t, err, fault.ErrTimeout)
				}
			}
			assert.Equal(t, want, g.Health("key").Failing)
		})
	}
}

func TestPulseRestsATimeoutAfterTheLastTrip(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var p pulse
		for range 2 {
			p.cover(time.Second)
			for _, beating := range []bool{true, false} {
				time.Sleep(time.Second)
				p.mu.Lock()
				assert.Equal(t, beating, p.left > 0)
				p.mu.Unlock()
			}
		}
		assert.Zero(t, p.lagSince(clock.LongAgo))
	})
}
