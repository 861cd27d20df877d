package cached_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	. "github.com/cached/cached/internal/cachetest"
)

// withUnstoredResult runs a test on two instances, of which c has loaded "old" for "key" in an outage that has just ended.
// The outage is too short to open the breaker unless skipped is set.
func withUnstoredResult(t *testing.T, skipped bool, run func(t *testing.T, spy *Spy, c, other *Cache)) {
	spied(t, func(t *testing.T, spy *Spy) {
		fleet := Fleet(t, 2, cached.Options{Backend: spy, StandbyFor: time.Minute})
		c := fleet[0]
		Set(t, c, "unused", "v")
		pass(time.Second)
		if skipped {
			takeDown(t, spy, c)
		}
		spy.Fail(ErrBackend, operations...)
		Serves(t, c, "key", Value("old"), "old", cached.Loaded)
		_, _, err := c.Get(t.Context(), "unused")
		require.Error(t, err)
		pass(300 * time.Millisecond)
		spy.Fail(nil, operations...)
		run(t, spy, c, fleet[1])
	})
}

func TestClearAfterAnOutageIsNoEmptyRestart(t *testing.T) {
	for _, skipped := range []bool{false, true} {
		withUnstoredResult(t, skipped, func(t *testing.T, _ *Spy, c, other *Cache) {
			pass(time.Second)
			require.NoError(t, other.Clear(t.Context()))
			Holds(t, c, "key", "")
		})
	}
}

func TestClearBetweenTwoOutagesIsNoEmptyRestart(t *testing.T) {
	withUnstoredResult(t, true, func(t *testing.T, spy *Spy, c, other *Cache) {
		pass(time.Second)
		require.NoError(t, other.Clear(t.Context()))
		for range 15 {
			pass(time.Second)
			Holds(t, c, "unused", "")
		}
		takeDown(t, spy, c)
		_, found, _ := c.Get(t.Context(), "key")
		require.False(t, found)
		bringBack(t, spy, false)
		Holds(t, c, "key", "")
	})
}

func TestResultOutlastsAnEmptyRestartHoweverShort(t *testing.T) {
	for _, skipped := range []bool{false, true} {
		withUnstoredResult(t, skipped, func(t *testing.T, spy *Spy, c, _ *Cache) {
			bringBack(t, spy, true)
			for range 30 {
				Holds(t, c, "key", "old")
				pass(time.Second)
			}
		})
	}
}

func TestWitnessThatAClearOvertookIsNotMissedAfterAnOutage(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		c := New(t, cached.Options{Backend: spy, StandbyFor: time.Minute})
		witness := spy.PauseAfter(OpSet)
		Holds(t, c, "unused", "")
		witness.Reached()
		require.NoError(t, c.Clear(t.Context()))
		spy.Fail(ErrBackend, operations...)
		witness.Release()
		Serves(t, c, "key", Value("old"), "old", cached.Loaded)
		takeDown(t, spy, c)
		bringBack(t, spy, false)
		Holds(t, c, "key", "")
	})
}
