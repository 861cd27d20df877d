package cached_test

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	. "github.com/cached/cached/internal/cachetest"
)

// eachWrite calls run with each write that could leave the key k with a value.
func eachWrite(t *testing.T, run func(*testing.T, *Cache, func(context.Context) error)) {
	for name, write := range map[string]func(context.Context, *Cache) error{
		"Set":           func(ctx context.Context, c *Cache) error { return c.Set(ctx, "k", "new") },
		"SetMany":       func(ctx context.Context, c *Cache) error { return c.SetMany(ctx, map[string]string{"k": "new"}) },
		"MarkStale":     func(ctx context.Context, c *Cache) error { return c.MarkStale(ctx, "k") },
		"MarkTagsStale": func(ctx context.Context, c *Cache) error { return c.MarkTagsStale(ctx, "t") },
		"SetFunc": func(ctx context.Context, c *Cache) error {
			_, err := c.SetFunc(ctx, "k", Value("new"))
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			everywhere(t, func(t *testing.T, opts cached.Options) {
				c := New(t, opts)
				Set(t, c, "k", "old", cached.Tags("t"))
				run(t, c, func(ctx context.Context) error { return write(ctx, c) })
				Holds(t, c, "k", "")
			})
		})
	}
}

func TestAWriteIsARemovalWhileTheCacheIsOff(t *testing.T) {
	eachWrite(t, func(t *testing.T, c *Cache, write func(context.Context) error) {
		require.NoError(t, c.SetMode(cached.ModeOff))
		require.NoError(t, write(t.Context()))
		require.NoError(t, c.SetMode(cached.ModeOn))
	})
}

func TestAWriteIsARemovalWithBypass(t *testing.T) {
	eachWrite(t, func(t *testing.T, _ *Cache, write func(context.Context) error) {
		require.NoError(t, write(cached.Bypass(t.Context())))
	})
}

func TestACacheThatIsOffSharesLoadsAndLeavesTheServerAlone(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		opts := production(spy)
		opts.StandbyFor, opts.Tags, opts.ReplicaLag = 0, []string{"t"}, time.Second
		c, origin := New(t, opts), NewOrigin(t)
		Set(t, c, "k", "cached")
		Holds(t, c, "k", "cached")
		require.NoError(t, c.SetMode(cached.ModeOff))
		require.Equal(t, cached.ModeOff, c.Mode())
		trips := func() int { return spy.Count(OpGet) + spy.Count(OpSet) + spy.Count(OpSwap) + spy.Count(OpPublish) }
		before := trips()

		Holds(t, c, "k", "")
		first := Ask(t.Context(), c, "k", origin.Produce)
		load := origin.Next()
		second := parked(t, Ask(t.Context(), c, "k", origin.Produce))
		load.Return("loaded")
		first.Returns(t, "loaded", cached.Loaded)
		second.Returns(t, "loaded", cached.Shared)
		require.Equal(t, before, trips())

		Ask(t.Context(), c, "other", origin.Produce)
		origin.Next()
		require.NoError(t, c.Unset(t.Context(), "other"))
		Serves(t, c, "other", Value("after"), "after", cached.Loaded)

		require.NoError(t, c.SetMode(cached.ModeOn))
		Holds(t, c, "k", "cached")
	})
}

func TestCloseReleasesCallersInEveryMode(t *testing.T) {
	for _, mode := range []cached.Mode{cached.ModeShadow, cached.ModeOff} {
		everywhere(t, func(t *testing.T, opts cached.Options) {
			opts.Mode = mode
			c := New(t, opts)
			call := parked(t, Ask(t.Context(), c, "k", hang[string]))
			require.NoError(t, c.Close())
			call.Ends(t, cached.ErrClosed)
			require.ErrorIs(t, c.SetMode(cached.ModeOn), cached.ErrClosed)
		})
	}
}

func TestInShadowEveryCallerGetsItsOwnResult(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.FreshFor, opts.StaleIfError = time.Second, time.Hour
		on := New(t, opts)
		opts.Mode = cached.ModeShadow
		c, origin := Open[string](t, on.Name(), opts), NewOrigin(t)

		slow := Ask(t.Context(), on, "taken", origin.Produce)
		load := origin.Next()
		Serves(t, c, "taken", Value("own"), "own", cached.Loaded)
		load.Return("other's")
		slow.Ends(t, nil)

		Serves(t, c, "k", Value("1"), "1", cached.Loaded)
		Serves(t, c, "k", Value("2"), "2", cached.Loaded)
		Ask(t.Context(), c, "k", Failure(ErrOrigin)).Ends(t, ErrOrigin)
		Holds(t, c, "k", "")
		Holds(t, on, "k", "1")
		pass(time.Second)
		Serves(t, c, "k", func(ctx context.Context) (string, error) {
			old, _ := cached.Previous[string](ctx)
			return old + "3", nil
		}, "3", cached.Loaded)
		synctest.Wait()
		Holds(t, on, "k", "3")

		stats := c.Stats()
		require.Equal(t, []uint64{2, 3, 1, 0}, []uint64{stats.Misses, stats.FreshHits, stats.StaleHits, stats.Audits})
	})
}

func TestInShadowOneCallOfTheProducerServesFillsAndAudits(t *testing.T) {
	audited(t, func(t *testing.T, opts cached.Options) {
		opts.Mode = cached.ModeShadow
		c, origin := New(t, opts), NewOrigin(t)
		require.NoError(t, c.SetMany(t.Context(), map[string]string{"right": "1", "wrong": "old"}))
		call := AskMany(t.Context(), c, origin.ProduceMany, "right", "wrong", "missing")
		values := map[string]string{"right": "1", "wrong": "2", "missing": "3"}
		origin.Next().ReturnMany(values, nil)
		require.Equal(t, values, call.Ends(t, nil).Values)
		requireAudits(t, c.Stats(), 2, 1)
		require.NoError(t, c.SetMode(cached.ModeOn))
		Holds(t, c, "missing", "3")
		require.Equal(t, 1, origin.Calls())
	})
}

func TestInShadowAnotherProcesssUnsetStillBeatsALoad(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		fleet, origin := Fleet(t, 2, cached.Options{Backend: spy, Lease: time.Second}), NewOrigin(t)
		require.NoError(t, fleet[0].SetMode(cached.ModeShadow))
		call := Ask(t.Context(), fleet[0], "k", origin.Produce)
		load := origin.Next()
		require.NoError(t, fleet[1].Unset(t.Context(), "k"))
		load.Return("old")
		call.Returns(t, "old", cached.Loaded)
		Holds(t, fleet[1], "k", "")
	})
}

func TestABatchLoaderGathersInEveryMode(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		c, origin := New(t, opts), NewOrigin(t)
		loader := cached.NewBatchLoader(c, origin.ProduceMany, cached.Batch{})
		var calls []*Call
		for _, mode := range []cached.Mode{cached.ModeOn, cached.ModeOff, cached.ModeShadow} {
			require.NoError(t, c.SetMode(mode))
			for _, key := range []string{"a", "b"} {
				calls = append(calls, parked(t, Go(func() error {
					_, err := loader.Load(t.Context(), key+mode.String())
					return err
				})))
			}
		}
		for range 3 {
			load := origin.Next()
			require.Len(t, load.Keys, 2)
			load.ReturnMany(Echo(t.Context(), load.Keys))
		}
		for _, call := range calls {
			call.Ends(t, nil)
		}
	})
}

func TestBypassReadsSharesAndStoresNothing(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.MaxLoads = 1
		c, origin := New(t, opts), NewOrigin(t)
		Set(t, c, "price", "cached")
		Ask(t.Context(), c, "k", origin.Produce)
		origin.Next()

		tx := cached.Bypass(t.Context())
		own := func(ctx context.Context) (string, error) {
			require.Equal(t, tx, ctx)
			return "uncommitted", nil
		}
		Ask(tx, c, "k", pageOf(c, own)).Returns(t, "page uncommitted", cached.Loaded)
		_, found, err := c.Get(tx, "price")
		require.NoError(t, err)
		require.False(t, found)
		values, err := cached.NewBatchLoader(c, Echo, cached.Batch{Max: 1}).LoadMany(tx, []string{"price", "new"})
		require.NoError(t, err)
		require.Equal(t, map[string]string{"price": "v-price", "new": "v-new"}, values)

		Holds(t, c, "price", "cached")
		Holds(t, c, "new", "")
		require.EqualValues(t, 5, c.Stats().Bypasses)
	})
}

func TestABypassedProducerLeavesTheOneAroundItAlone(t *testing.T) {
	c := New(t, cached.Options{URL: "memory://"})
	Serves(t, c, "k", func(ctx context.Context) (string, error) {
		return c.GetOrElse(cached.Bypass(ctx), "inner", func(ctx context.Context) (string, error) {
			cached.Override(ctx, cached.NoStore())
			return "v", nil
		})
	}, "v", cached.Loaded)
	Holds(t, c, "k", "v")

	_, err := c.GetOrElse(cached.Bypass(t.Context()), "k", func(context.Context) (string, error) { panic("oops") })
	require.ErrorAs(t, err, new(*cached.PanicError))
}

func TestBadTrustOptionsAreNamed(t *testing.T) {
	for name, opts := range map[string]cached.Options{
		"Audit": {Audit: 1.5}, "ReplicaLag": {ReplicaLag: -1}, "Mode": {Mode: 3}, "Group": {Group: "a:b"},
	} {
		_, err := cached.New[string]("c", opts)
		require.ErrorContains(t, err, name)
	}
	require.ErrorContains(t, New(t, cached.Options{}).SetMode(-1), "Mode")

	var mode cached.Mode
	require.NoError(t, mode.UnmarshalText([]byte("Off")))
	require.ErrorContains(t, mode.UnmarshalText([]byte("of")), `"of"`)
	text, err := mode.MarshalText()
	require.NoError(t, err)
	require.Equal(t, "off", string(text))
}

func TestInShadowAProducerThatAsksForItsOwnKeyGetsAnError(t *testing.T) {
	c := New(t, cached.Options{URL: "memory://", Mode: cached.ModeShadow})
	_, err := c.GetOrElse(t.Context(), "price", pageOf(c, Value("unused")))
	require.ErrorContains(t, err, "the key that it is loading")
}

func TestAProducerSharesNoOlderLoadOfACacheThatIsOff(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		pages, prices := New(t, cached.Options{Backend: spy}), New(t, cached.Options{Backend: spy, Mode: cached.ModeOff})
		parked(t, Ask(t.Context(), prices, "price", hang[string]))
		Serves(t, pages, "k", pageOf(prices, Value("2")), "page 2", cached.Loaded)
	})
}
