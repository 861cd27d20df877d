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

func TestAProducerReadsNoNearCopy(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		prices := Fleet(t, 2, production(spy))
		Set(t, prices[1], "price", "1")
		spy.SilenceLinks()
		Set(t, prices[0], "price", "2")
		Holds(t, prices[1], "price", "1")

		page := pageOf(prices[1], Failure(ErrOrigin))
		Serves(t, New(t, cached.Options{URL: "memory://"}), "k", page, "page 1", cached.Loaded)
		merged := New(t, cached.Options{})
		Serves(t, New(t, production(spy)), "k", func(ctx context.Context) (string, error) {
			return merged.GetOrElse(ctx, "k", page)
		}, "page 2", cached.Loaded)
	})
}

func TestAMarkedPageIsRightAfterOneMoreLoad(t *testing.T) {
	inGroup(t, func(t *testing.T, pages, prices *Cache) {
		Serves(t, pages, "k", pageOf(prices, tagged("1", "t")), "page 1", cached.Loaded)
		require.NoError(t, prices.MarkTagsStale(t.Context(), "t"))
		origin := NewOrigin(t)
		for range 3 {
			Serves(t, pages, "k", pageOf(prices, origin.Produce, cached.Tags("t")), "page 1", cached.Stale)
			pass(time.Millisecond)
		}
		Serves(t, prices, "price", origin.Produce, "1", cached.Stale)
		origin.Next().Return("2")
		synctest.Wait()
		Serves(t, pages, "k", Failure(ErrOrigin), "page 2", cached.Fresh)
		require.Equal(t, 1, origin.Calls())
		require.EqualValues(t, 1, pages.Stats().Refreshes)
	})
}

func TestACallerGetsAPageFromAStalePriceAtOnce(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.SoftTimeout = time.Millisecond
		pages, prices, origin := New(t, opts), New(t, opts), NewOrigin(t)
		Set(t, prices, "price", "1", cached.FreshFor(time.Second))
		pass(time.Second)
		page := pageOf(prices, origin.Produce)
		Serves(t, pages, "k", page, "page 1", cached.Loaded)
		Serves(t, pages, "k", page, "page 1", cached.Stale)
		pass(time.Second)
		origin.Next().Return("2")
		synctest.Wait()
		Serves(t, pages, "k", page, "page 2", cached.Fresh)
		require.Equal(t, 1, origin.Calls())
	})
}

func TestAPagePausesWithItsPrice(t *testing.T) {
	for name, lifetime := range map[string]cached.Option{"stale": cached.FreshFor(time.Second), "fallback": cached.Expire(time.Second)} {
		t.Run(name, func(t *testing.T) {
			everywhere(t, func(t *testing.T, opts cached.Options) {
				opts.StaleIfError = time.Hour
				pages, prices := New(t, opts), New(t, opts)
				Set(t, prices, "price", "1", lifetime)
				pass(time.Second)
				page := pageOf(prices, Failure(ErrOrigin))
				Serves(t, pages, "k", page, "page 1", cached.Loaded)
				for range 9 {
					pass(100 * time.Millisecond)
					Serves(t, pages, "k", page, "page 1", cached.Stale)
				}
				require.EqualValues(t, 1, pages.Stats().Refreshes)
				require.EqualValues(t, 1, prices.Stats().LoadErrors)

				pass(time.Second)
				Serves(t, pages, "k", pageOf(prices, Value("2")), "page 1", cached.Stale)
				synctest.Wait()
				Serves(t, pages, "k", page, "page 2", cached.Fresh)
			})
		})
	}
}

func TestARefreshWaitsForTheStaleKeysOfABatch(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.MaxLoads = 1
		c := New(t, opts)
		require.NoError(t, c.SetMany(t.Context(), map[string]string{"k": "old", "a": "old", "b": "old"}))
		require.NoError(t, c.MarkStale(t.Context(), "k", "a", "b"))
		Serves(t, c, "k", func(ctx context.Context) (string, error) {
			values, err := c.GetManyOrElse(ctx, []string{"a", "b"}, Echo)
			return values["a"] + values["b"], err
		}, "old", cached.Stale)
		synctest.Wait()
		Serves(t, c, "k", Failure(ErrOrigin), "v-av-b", cached.Fresh)
	})
}

func TestARefreshMayReadTheValueThatItReplaces(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		c := New(t, opts)
		Set(t, c, "price", "1", cached.FreshFor(time.Second))
		pass(time.Second)
		Serves(t, c, "price", pageOf(c, Failure(ErrOrigin)), "1", cached.Stale)
		synctest.Wait()
		Serves(t, c, "price", Failure(ErrOrigin), "page 1", cached.Fresh)
	})
}

func TestARefreshThatReturnsPreviousKeepsItsTags(t *testing.T) {
	for name, refresh := range map[string]struct {
		suffix string
		tags   []string
		keeps  bool
	}{
		"as it is":                       {keeps: true},
		"with another tag":               {tags: []string{"other"}, keeps: true},
		"added to":                       {suffix: "+", keeps: true},
		"replaced, with tags of its own": {suffix: "+", tags: []string{"other"}},
	} {
		t.Run(name, func(t *testing.T) {
			everywhere(t, func(t *testing.T, opts cached.Options) {
				c := New(t, opts)
				Serves(t, c, "k", tagged("v", "t"), "v", cached.Loaded)
				require.NoError(t, c.MarkTagsStale(t.Context(), "t"))
				Serves(t, c, "k", func(ctx context.Context) (string, error) {
					old, _ := cached.Previous[string](ctx)
					return tagged(old+refresh.suffix, refresh.tags...)(ctx)
				}, "v", cached.Stale)
				synctest.Wait()
				require.Equal(t, cached.EntryFresh, stateOf(t, c, "k"))
				require.NoError(t, c.InvalidateTags(t.Context(), "t"))
				require.Equal(t, refresh.keeps, stateOf(t, c, "k") == cached.EntryInvalidated)
			})
		})
	}
}

func TestRefreshesThatReadEachOtherDoNotWaitForEver(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		c, both := New(t, opts), make(chan struct{})
		require.NoError(t, c.SetMany(t.Context(), map[string]string{"a": "a", "b": "b"}, cached.FreshFor(time.Second)))
		pass(time.Second)
		for key, other := range map[string]string{"a": "b", "b": "a"} {
			Serves(t, c, key, func(ctx context.Context) (string, error) {
				<-both
				_, err := c.GetOrElse(ctx, other, Failure(ErrOrigin))
				return "new", err
			}, key, cached.Stale)
		}
		synctest.Wait()
		close(both)
		synctest.Wait()
		Holds(t, c, "a", "new")
		Holds(t, c, "b", "new")
	})
}
