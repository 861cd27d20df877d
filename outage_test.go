package cached_test

import (
	"context"
	"errors"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	"github.com/cached/cached/backend"
	. "github.com/cached/cached/internal/cachetest"
)

var (
	writes     = []Op{OpSet, OpDelete, OpSwap}
	operations = append([]Op{OpGet}, writes...)
)

// onServers runs a test with each mix of features in front of a backend that it can break.
func onServers(t *testing.T, run func(*testing.T, *Spy, cached.Options)) {
	for name, opts := range map[string]cached.Options{"plain": {}, "near": {Near: near}, "lease": {Lease: time.Second}, "both": {Near: near, Lease: time.Second}} {
		t.Run(name, func(t *testing.T) {
			spied(t, func(t *testing.T, spy *Spy) {
				opts.Backend, opts.Tags = spy, []string{"tag"}
				run(t, spy, opts)
			})
		})
	}
}

// takeDown breaks the backend, and reads until c has noticed.
func takeDown(t *testing.T, spy *Spy, c *Cache) {
	spy.Fail(ErrBackend, operations...)
	spy.CutLinks()
	Until(t, "the server is skipped", func() bool {
		_, _, err := c.Get(t.Context(), "unused")
		return errors.Is(err, cached.ErrUnavailable)
	})
}

func TestStandbyKeepsResultsOnlyWhileTheServerIsDown(t *testing.T) {
	onServers(t, func(t *testing.T, spy *Spy, opts cached.Options) {
		opts.StandbyFor = time.Minute
		c := New(t, opts)
		takeDown(t, spy, c)
		for range 100 {
			for _, key := range Numbers(5) {
				assert.Equal(t, key, must(c.GetOrElse(t.Context(), key, Value(key))))
			}
		}
		assert.Equal(t, []uint64{5, 495}, []uint64{c.Stats().Loads, c.Stats().StandbyHits})

		Serves(t, c, "short", Value("old"), "old", cached.Loaded, cached.FreshFor(time.Second), cached.Expire(2*time.Second))
		pass(time.Second)
		Serves(t, c, "short", Failure(ErrOrigin), "old", cached.Stale)
		pass(time.Second)
		Serves(t, c, "short", Value("new"), "new", cached.Loaded)
		pass(58 * time.Second)
		Serves(t, c, "0", Value("again"), "again", cached.Loaded)

		spy.Fail(nil, operations...)
		pass(time.Second)
		assert.Empty(t, spy.Raw(c.Name()+":0"))
		takeDown(t, spy, c)
		Serves(t, c, "0", Value("next outage"), "next outage", cached.Loaded)
	})
}

// twoServers has the record of the tag "far" on a server of its own, and cannot swap.
type twoServers struct {
	backend.Backend
	far *Spy
}

func (b twoServers) of(key string) backend.Backend {
	if strings.HasSuffix(key, ":far") {
		return b.far
	}
	return b.Backend
}

func (b twoServers) Locate(key string) string { return strconv.FormatBool(b.of(key) == b.far) }

func (b twoServers) Get(ctx context.Context, key string) ([]byte, bool, error) {
	return b.of(key).Get(ctx, key)
}

func (b twoServers) Set(ctx context.Context, key string, value []byte, ttl time.Duration) error {
	return b.of(key).Set(ctx, key, value, ttl)
}

func (b twoServers) Delete(ctx context.Context, key string) error { return b.of(key).Delete(ctx, key) }

func TestTagWhoseServerIsDownHoldsUpNoOtherRepeat(t *testing.T) {
	spied(t, func(t *testing.T, far *Spy) {
		c := New(t, cached.Options{Backend: twoServers{NewSpy(t), far}})
		Set(t, c, "unused", "v", cached.Tags("far"))
		takeDown(t, far, c)
		require.Error(t, c.InvalidateTags(t.Context(), "far", "tag"))
		pass(time.Second)
		Set(t, c, "key", "v", cached.Tags("tag"))
		pass(time.Second)
		Holds(t, c, "key", "v")
	})
}

func TestStandbyKeepsResultsWhileTheServerOfTheirTagIsDown(t *testing.T) {
	spied(t, func(t *testing.T, tags *Spy) {
		c := New(t, cached.Options{Backend: twoServers{NewSpy(t), tags}, Tags: []string{"far"}, StandbyFor: time.Minute})
		Set(t, c, "unused", "v")
		takeDown(t, tags, c)
		Serves(t, c, "key", Value("old"), "old", cached.Loaded)
		Serves(t, c, "key", Value("new"), "old", cached.Fresh)
		require.NoError(t, c.Unset(t.Context(), "key"))
		Serves(t, c, "key", Value("new"), "new", cached.Loaded)
		tags.Fail(nil, operations...)
		pass(time.Second)
		Serves(t, c, "key", Value("stored"), "stored", cached.Loaded)
	})
}

func TestWritesApplyToWhatIsOnStandby(t *testing.T) {
	onServers(t, func(t *testing.T, spy *Spy, opts cached.Options) {
		opts.StandbyFor = time.Minute
		c, ctx := New(t, opts), t.Context()
		takeDown(t, spy, c)
		for _, w := range []struct {
			write  func() error
			want   string
			source cached.Source
		}{
			{func() error { return c.Set(ctx, "key", "set") }, "set", cached.Fresh},
			{func() error { return c.Unset(ctx, "key") }, "new", cached.Loaded},
			{func() error { return c.InvalidateTags(ctx, "tag") }, "new", cached.Loaded},
			{func() error { return c.MarkStale(ctx, "key") }, "old", cached.Stale},
			{func() error { return c.MarkTagsStale(ctx, "tag") }, "old", cached.Stale},
		} {
			require.Error(t, c.Unset(ctx, "key"))
			Serves(t, c, "key", Value("old"), "old", cached.Loaded)
			require.Error(t, w.write())
			Serves(t, c, "key", Value("new"), w.want, w.source)
			pass(0)
			assert.Equal(t, cached.Fresh, Ask(ctx, c, "key", Value("newer")).Ends(t, nil).Info.Source)
		}
	})
}

var removals = map[string]func(context.Context, *Cache) error{
	"Unset":          func(ctx context.Context, c *Cache) error { return c.Unset(ctx, "key") },
	"UnsetMany":      func(ctx context.Context, c *Cache) error { return c.UnsetMany(ctx, "key", "other") },
	"Set":            func(ctx context.Context, c *Cache) error { return c.Set(ctx, "key", "new") },
	"SetMany":        func(ctx context.Context, c *Cache) error { return c.SetMany(ctx, values{"key": "new"}) },
	"InvalidateTags": func(ctx context.Context, c *Cache) error { return c.InvalidateTags(ctx, "tag") },
}

func TestFailedRemovalIsRepeatedAndHidesItsValueMeanwhile(t *testing.T) {
	onServers(t, func(t *testing.T, spy *Spy, opts cached.Options) {
		for _, remove := range removals {
			fleet := Fleet(t, 2, opts)
			Set(t, fleet[0], "key", "old")
			spy.Fail(ErrBackend, writes...)
			require.ErrorIs(t, remove(t.Context(), fleet[0]), ErrBackend)
			for range 3 {
				Holds(t, fleet[0], "key", "")
				Holds(t, fleet[1], "key", "old")
				pass(time.Second)
			}
			assert.Equal(t, cached.EntryRemoving, must(fleet[0].Inspect(t.Context(), "key")).State)
			spy.Fail(nil, writes...)
			pass(time.Second)
			Holds(t, fleet[1], "key", "")
			assert.NotZero(t, fleet[0].Stats().RepeatedWrites)
		}
	})
}

func TestRemovalWhoseContextHasEndedStillLands(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		ended, cancel := context.WithCancel(t.Context())
		cancel()
		for _, remove := range removals {
			fleet := Fleet(t, 2, opts)
			Set(t, fleet[0], "key", "old", cached.Tags("tag"))
			require.ErrorIs(t, remove(ended, fleet[0]), context.Canceled)
			Holds(t, fleet[0], "key", "")
			pass(time.Second)
			Holds(t, fleet[1], "key", "")
		}
	})
}

func TestRemovalThatLeftAWriteBackOnTheWireLandsAfterIt(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		c, writeBack := New(t, cached.Options{Backend: spy}), spy.PauseBefore(OpSet)
		parked(t, Ask(t.Context(), c, "key", Value("old")))
		ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
		defer cancel()
		require.ErrorIs(t, c.Unset(ctx, "key"), context.DeadlineExceeded)
		pass(300 * time.Millisecond)
		writeBack.Release()
		pass(0)
		Holds(t, c, "key", "")
		pass(time.Second)
		assert.Empty(t, spy.Raw(c.Name()+":key"))
	})
}

func TestWriteBackFromBeforeAFailedRemovalDoesNotCancelItsRepeat(t *testing.T) {
	leased(t, cached.Options{}, func(t *testing.T, spy *Spy, a, b *Cache, origin *Origin) {
		call := parked(t, Ask(t.Context(), a, "key", origin.Produce))
		writeBack := spy.PauseBefore(OpSwap)
		origin.Next().Return("old")
		pass(400 * time.Millisecond) // A renewal lands first, so the write-back will be sent again.
		ended, cancel := context.WithCancel(t.Context())
		cancel()
		require.ErrorIs(t, a.Unset(ended, "key"), context.Canceled)
		writeBack.Release()
		call.Returns(t, "old", cached.Loaded)
		Holds(t, a, "key", "")
		pass(time.Second)
		Holds(t, b, "key", "")
	})
}

func TestLaterWriteCancelsARepeatOrWaitsForIt(t *testing.T) {
	for _, onTheWire := range []bool{false, true} {
		spied(t, func(t *testing.T, spy *Spy) {
			c := New(t, cached.Options{Backend: spy})
			spy.Fail(ErrBackend, OpDelete)
			require.Error(t, c.Unset(t.Context(), "key"))
			spy.Fail(nil, OpDelete)
			if onTheWire {
				repeat := spy.PauseBefore(OpDelete)
				repeat.Reached()
				time.AfterFunc(time.Millisecond, repeat.Release)
			}
			Set(t, c, "key", "new")
			pass(time.Minute)
			Holds(t, c, "key", "new")
		})
	}
}

func TestRepeatsAreBoundedAndCloseTriesOnceMore(t *testing.T) {
	t.Parallel()
	spied(t, func(t *testing.T, spy *Spy) {
		var logs Logs
		c := New(t, cached.Options{Backend: spy, Logger: logs.Logger()})
		Set(t, c, "0", "old")
		ended, cancel := context.WithCancel(t.Context())
		cancel()
		require.Error(t, c.UnsetMany(ended, Numbers(50_010)...))
		assert.EqualValues(t, 10, c.Stats().DroppedRepeats)
		assert.Equal(t, 1, logs.Count("too many failed writes"))
		require.NoError(t, c.Close())
		assert.Empty(t, spy.Raw(c.Name()+":0"))
	})
}

func TestInvalidationOnAFullServerRemovesTheRecord(t *testing.T) {
	onServers(t, func(t *testing.T, spy *Spy, opts cached.Options) {
		fleet := Fleet(t, 2, opts)
		Set(t, fleet[0], "key", "old")
		Holds(t, fleet[1], "key", "old")
		spy.Fail(ErrBackend, OpSet)
		require.NoError(t, fleet[0].InvalidateTags(t.Context(), "tag"))
		Holds(t, fleet[1], "key", "")
	})
}

func TestNearCopyHiddenByAFailedUnsetVerifiesNoLoad(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		a, origin := New(t, cached.Options{Backend: spy, Lease: time.Minute, Near: near}), NewOrigin(t)
		b := Open[string](t, a.Name(), cached.Options{Backend: spy, Lease: time.Minute})
		Set(t, a, "key", "first", cached.FreshFor(time.Second))
		pass(time.Second)
		Serves(t, a, "key", origin.Produce, "first", cached.Stale)
		origin.Next()
		spy.Fail(ErrBackend, OpDelete)
		require.ErrorIs(t, a.Unset(t.Context(), "key"), ErrBackend)
		Ask(t.Context(), a, "key", origin.Produce)
		load := origin.Next()

		Set(t, b, "key", "second")
		late := Ask(t.Context(), a, "key", Value("third"))
		pass(0)
		load.Return("older than second")
		require.NotEqual(t, "older than second", late.Ends(t, nil).Value)
	})
}

func TestTagWhoseServerRefusesWritesHoldsUpNoOtherRepeat(t *testing.T) {
	spied(t, func(t *testing.T, far *Spy) {
		c := New(t, cached.Options{Backend: twoServers{NewSpy(t), far}})
		far.Fail(ErrBackend, writes...)
		require.Error(t, c.InvalidateTags(t.Context(), "far", "tag"))
		pass(time.Second)
		Set(t, c, "key", "v", cached.Tags("tag"))
		pass(time.Second)
		Holds(t, c, "key", "v")
	})
}

func TestInvalidationDoesNotWaitForTheRepeatsOfOtherTags(t *testing.T) {
	spied(t, func(t *testing.T, far *Spy) {
		c := New(t, cached.Options{Backend: twoServers{NewSpy(t), far}, Timeout: 200 * time.Millisecond})
		far.Fail(ErrBackend, writes...)
		far.Delay(time.Millisecond)
		tags := []string{"tag"}
		for _, n := range Numbers(200) {
			tags = append(tags, n+":far")
		}
		require.Error(t, c.InvalidateTags(t.Context(), tags...))
		pass(100 * time.Millisecond)
		assert.NoError(t, c.InvalidateTags(t.Context(), "tag"))
		far.Fail(nil, writes...)
		pass(time.Minute)
	})
}

func TestClearIsNoEmptyRestartForAResultThatHadNoLease(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		opts := production(spy)
		opts.Near = cached.Near{}
		fleet := Fleet(t, 2, opts)
		c, holder := fleet[0], fleet[1]
		Set(t, c, "other", "v")
		pass(time.Second)
		require.NoError(t, holder.Clear(t.Context())) // It takes c's witness too.
		held := Ask(t.Context(), holder, "key", taking(2*time.Second))
		pass(10 * time.Millisecond)
		// A batch's producer does not wait out that lease, so its load of the key stores nothing.
		AskMany(t.Context(), c, func(ctx context.Context, _ []string) (map[string]string, error) {
			_, err := c.GetOrElse(ctx, "key", Value("removed"))
			return nil, err
		}, "a", "b").Ends(t, nil)
		require.NoError(t, holder.Unset(t.Context(), "key"))
		Holds(t, c, "key", "")
		held.Ends(t, nil)
	})
}
