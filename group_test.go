package cached_test

import (
	"context"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	. "github.com/cached/cached/internal/cachetest"
)

// inGroup runs a test on each kind of store, with two caches of one group.
func inGroup(t *testing.T, run func(t *testing.T, pages, prices *Cache)) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.Group = "shop"
		run(t, Open[string](t, "pages", opts), Open[string](t, "prices", opts))
	})
}

// elsewhere returns opts for another process, which shares only the server.
func elsewhere(opts cached.Options) cached.Options {
	opts.Backend = &struct{ *Spy }{opts.Backend.(*Spy)}
	return opts
}

// pageOf is the producer of a page that shows a price.
func pageOf(prices *Cache, price cached.Producer[string], opts ...cached.Option) cached.Producer[string] {
	return func(ctx context.Context) (string, error) {
		value, err := prices.GetOrElse(ctx, "price", price, opts...)
		return "page " + value, err
	}
}

func tagged(value string, tags ...string) cached.Producer[string] {
	return func(ctx context.Context) (string, error) {
		cached.Override(ctx, cached.Tags(tags...))
		return value, nil
	}
}

func stateOf(t *testing.T, c *Cache, key string) cached.EntryState {
	t.Helper()
	info, err := c.Inspect(t.Context(), key)
	require.NoError(t, err)
	return info.State
}

func TestATagReachesTheWholeGroupAtOnce(t *testing.T) {
	inGroup(t, func(t *testing.T, pages, prices *Cache) {
		Set(t, pages, "k", "v", cached.Tags("t"))
		Holds(t, pages, "k", "v")
		require.NoError(t, prices.MarkTagsStale(t.Context(), "t"))
		Serves(t, pages, "k", Value("new"), "v", cached.Stale, cached.Tags("t"))
		synctest.Wait()
		Holds(t, pages, "k", "new")
		require.NoError(t, prices.InvalidateTags(t.Context(), "t"))
		Holds(t, pages, "k", "")
	})
}

func TestCachesInMemoryShareOnlyWithTheirGroup(t *testing.T) {
	open := func(name, group string) *Cache {
		c := Open[string](t, name, cached.Options{URL: "memory://", Group: group})
		Set(t, c, "k", "v", cached.Tags("t"))
		return c
	}
	a, b, other, namesake := open("a", "shop"), open("b", "shop"), open("c", "blog"), open("shop", "")
	require.NoError(t, a.InvalidateTags(t.Context(), "t"))
	Holds(t, b, "k", "")
	Holds(t, other, "k", "v")
	Holds(t, namesake, "k", "v")

	Set(t, b, "k", "v", cached.Tags("t"))
	require.NoError(t, a.Close())
	Holds(t, b, "k", "v")
}

func TestClearStaysWithItsOwnCache(t *testing.T) {
	inGroup(t, func(t *testing.T, pages, prices *Cache) {
		Set(t, pages, "k", "v", cached.Tags("t"))
		Set(t, prices, "k", "v", cached.Tags("t"))
		require.NoError(t, prices.Clear(t.Context()))
		Holds(t, prices, "k", "")
		require.Equal(t, cached.EntryFresh, stateOf(t, pages, "k"))
	})
}

func TestAResultTakesTheTagsOfWhatItsProducerRead(t *testing.T) {
	missing := func(ctx context.Context) (string, error) {
		cached.Override(ctx, cached.Tags("t"))
		return "", cached.ErrNotFound
	}
	ctx := context.Background()
	for name, read := range map[string]func(context.Context, *Cache){
		"a load":    func(ctx context.Context, c *Cache) { _, _ = c.GetOrElse(ctx, "new", tagged("v", "t")) },
		"a hit":     func(ctx context.Context, c *Cache) { _, _ = c.GetOrElse(ctx, "old", Value("")) },
		"Get":       func(ctx context.Context, c *Cache) { _, _, _ = c.Get(ctx, "old") },
		"GetMany":   func(ctx context.Context, c *Cache) { _, _ = c.GetMany(ctx, []string{"old"}) },
		"not found": func(ctx context.Context, c *Cache) { _, _ = c.GetOrElse(ctx, "new", missing) },
		"a failure": func(ctx context.Context, c *Cache) {
			_, _ = c.GetOrElse(ctx, "new", func(ctx context.Context) (string, error) {
				_, _, _ = c.Get(ctx, "old")
				return "", ErrOrigin
			})
		},
		"SetFunc": func(ctx context.Context, c *Cache) { _, _ = c.SetFunc(ctx, "new", tagged("v", "t")) },
		"a batch loader": func(ctx context.Context, c *Cache) {
			_, _ = cached.NewBatchLoader(c, Echo, cached.Batch{}, cached.Tags("t")).Load(ctx, "new")
		},
		"any depth": func(ctx context.Context, c *Cache) { _, _ = c.GetOrElse(ctx, "new", pageOf(c, tagged("v", "t"))) },
		"Bypass": func(ctx context.Context, c *Cache) {
			_, _ = c.GetOrElse(cached.Bypass(ctx), "new", Value("v"), cached.Tags("t"))
		},
		"a cache that is off": func(ctx context.Context, c *Cache) {
			_ = c.SetMode(cached.ModeOff)
			_, _ = c.GetOrElse(ctx, "new", tagged("v", "t"))
		},
	} {
		t.Run(name, func(t *testing.T) {
			inGroup(t, func(t *testing.T, pages, prices *Cache) {
				Set(t, prices, "old", "v", cached.Tags("t"))
				Holds(t, prices, "old", "v")
				Serves(t, pages, "k", func(ctx context.Context) (string, error) {
					read(ctx, prices)
					return "page", nil
				}, "page", cached.Loaded)
				Holds(t, pages, "k", "page")
				require.NoError(t, prices.InvalidateTags(ctx, "t"))
				Holds(t, pages, "k", "")
			})
		})
	}
}

func TestWithoutAGroupAResultTakesNoTags(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		c := New(t, opts)
		Serves(t, c, "k", pageOf(c, tagged("1", "t")), "page 1", cached.Loaded)
		require.NoError(t, c.InvalidateTags(t.Context(), "t"))
		Holds(t, c, "k", "page 1")
	})
}

func TestAnInvalidationElsewhereBeatsAResultThatHasReadTheTag(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		opts := cached.Options{Backend: spy, Group: "shop"}
		pages, prices, editor := New(t, opts), New(t, opts), New(t, elsewhere(opts))
		origin := NewOrigin(t)
		first := Ask(t.Context(), pages, "k", func(ctx context.Context) (string, error) {
			page, _ := pageOf(prices, tagged("1", "t"))(ctx)
			_, err := origin.Produce(ctx)
			return page, err
		})
		load := origin.Next()
		require.NoError(t, editor.InvalidateTags(t.Context(), "t"))
		late := parked(t, Ask(t.Context(), pages, "k", pageOf(prices, tagged("2", "t"))))
		load.Return("")
		first.Returns(t, "page 1", cached.Loaded)
		late.Returns(t, "page 2", cached.Loaded)
	})
}

func TestAPageIsNotStoredIfItsPriceWasInvalidatedAsItLoaded(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		opts := cached.Options{Backend: spy, Group: "shop"}
		pages, prices, editor := New(t, opts), New(t, opts), New(t, elsewhere(opts))
		Serves(t, pages, "k", pageOf(prices, func(ctx context.Context) (string, error) {
			require.NoError(t, editor.InvalidateTags(t.Context(), "t"))
			return tagged("old", "t")(ctx)
		}), "page old", cached.Loaded)
		Holds(t, pages, "k", "")
	})
}

func TestAPageIsStoredRightAfterAnInvalidationElsewhere(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		opts := cached.Options{Backend: spy, Group: "shop"}
		pages, prices, editor := New(t, opts), New(t, opts), New(t, elsewhere(opts))
		require.NoError(t, editor.InvalidateTags(t.Context(), "t"))
		page := pageOf(prices, Value("1"), cached.Tags("t"))
		Serves(t, pages, "k", page, "page 1", cached.Loaded)
		Holds(t, pages, "k", "page 1")

		// A tag that the producer adds itself covers all of its time.
		Serves(t, pages, "own tag", func(ctx context.Context) (string, error) {
			cached.Override(ctx, cached.Tags("t"))
			require.NoError(t, editor.InvalidateTags(t.Context(), "t"))
			return page(ctx)
		}, "page 1", cached.Loaded)
		Holds(t, pages, "own tag", "")
	})
}

func TestAMemberWithoutNearEvictsTheCopiesOfOtherProcesses(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		pages := New(t, cached.Options{Backend: spy, Group: "shop", Near: near})
		editor := New(t, elsewhere(cached.Options{Backend: spy, Group: "shop"}))
		Set(t, pages, "k", "v", cached.Tags("t"))
		Holds(t, pages, "k", "v")
		Holds(t, pages, "k", "v")
		require.EqualValues(t, 1, pages.Stats().NearHits)
		require.NoError(t, editor.InvalidateTags(t.Context(), "t"))
		synctest.Wait()
		Holds(t, pages, "k", "")
	})
}

func TestAFailedInvalidationHoldsForTheGroupAndOutlastsItsCache(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		opts := cached.Options{Backend: spy, Group: "shop"}
		pages, prices := New(t, opts), New(t, opts)
		Set(t, pages, "k", "v", cached.Tags("t"))
		spy.Fail(ErrBackend, OpSet, OpDelete)
		require.ErrorIs(t, prices.InvalidateTags(t.Context(), "t"), ErrBackend)
		Holds(t, pages, "k", "")
		require.NoError(t, prices.Close())
		spy.Fail(nil, OpSet, OpDelete)
		pass(10 * time.Second)
		Holds(t, Open[string](t, pages.Name(), elsewhere(opts)), "k", "")
	})
}

func TestAShortLivedMemberInvalidatesForALongLivedOne(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		pages := New(t, cached.Options{Backend: spy, Group: "shop", Expire: 24 * time.Hour})
		prices := New(t, cached.Options{Backend: spy, Group: "shop", Expire: time.Second})
		for _, wait := range []time.Duration{10 * time.Minute, 2 * time.Hour} {
			Set(t, pages, "k", "untagged")
			pass(time.Second)
			require.NoError(t, prices.InvalidateTags(t.Context(), wait.String()))
			pass(wait)
			Serves(t, pages, "k", Value("new"), "new", cached.Loaded, cached.Tags(wait.String()))
		}
	})
}

func TestABatchThatHasReadTooManyTagsIsNotStored(t *testing.T) {
	var logs Logs
	c := New(t, cached.Options{URL: "memory://", Group: "shop", Logger: logs.Logger()})
	keys := make([]string, 600)
	for i := range keys {
		keys[i] = fmt.Sprint(i)
	}
	Set(t, c, "list", "v", cached.Tags(keys...))
	Serves(t, c, "page", func(ctx context.Context) (string, error) {
		values, err := c.GetManyOrElse(ctx, keys, func(ctx context.Context, keys []string) (map[string]string, error) {
			_, _, _ = c.Get(ctx, "list")
			return Echo(ctx, keys)
		})
		return fmt.Sprint(len(values)), err
	}, "600", cached.Loaded)
	Holds(t, c, "page", "")
	Holds(t, c, "0", "")
	require.Equal(t, 1, logs.Count("use smaller batches"))
}

func TestAGroupOnTwoKindsOfBackendIsLogged(t *testing.T) {
	var logs Logs
	New(t, cached.Options{URL: "memory://", Group: "mixed"})
	New(t, cached.Options{Backend: NewSpy(t), Group: "mixed", Logger: logs.Logger()})
	require.Equal(t, 1, logs.Count("different kinds of backend"))
}
