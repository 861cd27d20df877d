package integration

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	"github.com/cached/cached/integration/servers"
	. "github.com/cached/cached/internal/cachetest"
	"github.com/cached/cached/internal/store"
)

// ticking calls a function at a steady rate, in the background.
type ticking struct {
	calls atomic.Int64
	stop  func() // waits for the last call
}

func tick(t *testing.T, every time.Duration, call func() error) *ticking {
	var (
		running sync.WaitGroup
		stopped atomic.Bool
	)
	ticks := &ticking{stop: func() {
		stopped.Store(true)
		running.Wait()
	}}
	running.Go(func() {
		for !stopped.Load() {
			assert.NoError(t, call())
			ticks.calls.Add(1)
			time.Sleep(every)
		}
	})
	t.Cleanup(ticks.stop)
	return ticks
}

func (k *ticking) await(t *testing.T, calls int64) {
	want := k.calls.Load() + calls
	Until(t, "there have been more calls", func() bool { return k.calls.Load() >= want })
}

func TestKeyThatIsMarkedWithoutPauseMovesOnOneLoadAtATime(t *testing.T) {
	t.Parallel()
	onBoth(t, func(t *testing.T, k kind, s *servers.Server) {
		for name, mark := range map[string]func(*Cache, context.Context, ...string) error{
			"key": (*Cache).MarkStale,
			"tag": (*Cache).MarkTagsStale,
		} {
			t.Run(name, func(t *testing.T) {
				opts := production(k.url(s.Addr()))
				if k.name == "memcached" {
					opts.Near.For = briefly // No eviction tells of a mark there.
				}
				fleet := Fleet(t, 2, opts)
				checkLoadsUnderMarks(t, fleet[0], plainInstance(t, fleet[0], opts.URL), func() error {
					return mark(fleet[1], context.WithoutCancel(t.Context()), name)
				})
			})
		}
	})
}

// checkLoadsUnderMarks has reader ask for "key", which has the tag "tag", and observer see what is stored.
func checkLoadsUnderMarks(t *testing.T, reader, observer *Cache, mark func() error) {
	const rounds = 3
	origin, tag := NewOrigin(t), cached.Tags("tag")
	Set(t, reader, "key", "old", tag)
	marks := tick(t, 20*time.Millisecond, mark)
	reads := tick(t, 5*time.Millisecond, func() error {
		_, err := reader.GetOrElse(context.WithoutCancel(t.Context()), "key", origin.Produce, tag)
		return err
	})
	for round := 1; round <= rounds; round++ {
		load := origin.Next()
		marks.await(t, 10)
		reads.await(t, 10)
		if round == rounds {
			marks.stop()
		}
		require.Equal(t, round, origin.Calls(), "loads ran side by side")
		load.Return(fmt.Sprint(round))
		UntilHolds(t, observer, "key", fmt.Sprint(round))
	}
	// No mark has come since the last result was stored, so only its being stale can start this load.
	origin.Next().Return("last")
	UntilHolds(t, observer, "key", "last")
	reads.stop()
	Serves(t, observer, "key", Failure(ErrOrigin), "last", cached.Fresh)
}

func TestTagThatIsMarkedByACrowdFailsNoCallAndSpoilsNoLaterLoad(t *testing.T) {
	t.Parallel()
	onBoth(t, func(t *testing.T, k kind, s *servers.Server) {
		url := k.url(s.Addr())
		fleet := Fleet(t, 2, production(url))
		var callers sync.WaitGroup
		for caller := range 32 {
			callers.Go(func() {
				for range 50 {
					assert.NoError(t, fleet[caller%2].MarkTagsStale(t.Context(), "tag"))
				}
			})
		}
		callers.Wait()

		// A tag that the producer adds is judged by the time in its record, with an allowance for clocks.
		time.Sleep(store.Skew + 5*time.Millisecond)
		Serves(t, fleet[0], "key", func(ctx context.Context) (string, error) {
			cached.Override(ctx, cached.Tags("tag"))
			return "v", nil
		}, "v", cached.Loaded)
		observer := plainInstance(t, fleet[0], url)
		UntilHolds(t, observer, "key", "v")
		Serves(t, observer, "key", Failure(ErrOrigin), "v", cached.Fresh)
	})
}
