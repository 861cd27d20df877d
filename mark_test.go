package cached_test

import (
	"context"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	. "github.com/cached/cached/internal/cachetest"
)

var marks = map[string]func(*Cache) error{
	"key": func(c *Cache) error { return c.MarkStale(context.Background(), "key") },
	"tag": func(c *Cache) error { return c.MarkTagsStale(context.Background(), "tag") },
}

func TestKeyThatIsMarkedWithoutPauseMovesForwardOneLoadAtATime(t *testing.T) {
	t.Parallel()
	for name, mark := range marks {
		for _, by := range []string{"here", "elsewhere"} {
			for _, tagged := range []string{"by the caller", "by the producer"} {
				t.Run(name+" marked "+by+", tagged "+tagged, func(t *testing.T) {
					inProduction(t, func(t *testing.T, spy *Spy, a, b *Cache) {
						marker := map[string]*Cache{"here": a, "elsewhere": b}[by]
						spy.Delay(time.Millisecond)
						checkMarkStorm(t, a, func() error { return mark(marker) }, tagged == "by the caller")
					})
				})
			}
		}
	}
}

func checkMarkStorm(t *testing.T, c *Cache, mark func() error, named bool) {
	var (
		wg             sync.WaitGroup
		running, loads atomic.Int64
		opts           []cached.Option
	)
	if named {
		opts = append(opts, cached.Tags("tag"))
	}
	produce := func(ctx context.Context) (string, error) {
		defer running.Add(-1)
		assert.EqualValues(t, 1, running.Add(1))
		time.Sleep(500 * time.Millisecond)
		cached.Override(ctx, cached.Tags("tag"))
		return strconv.FormatInt(loads.Add(1), 10), nil
	}
	for range 500 {
		wg.Go(func() { assert.NoError(t, mark()) })
		time.Sleep(10 * time.Millisecond)
		wg.Go(func() { must(c.GetOrElse(t.Context(), "key", produce, opts...)) })
		time.Sleep(10 * time.Millisecond)
	}
	wg.Wait()
	pass(time.Second)
	assert.InDelta(t, 19, loads.Load(), 1)
	Holds(t, c, "key", strconv.FormatInt(loads.Load(), 10))
	assert.Equal(t, cached.EntryStale, must(c.Inspect(t.Context(), "key")).State)
	pass(time.Second)
}

func TestCallerWhoCameAfterAMarkIsToldThatItsResultIsStale(t *testing.T) {
	for _, mark := range marks {
		leased(t, cached.Options{Tags: []string{"tag"}}, func(t *testing.T, _ *Spy, a, b *Cache, origin *Origin) {
			parked(t, Ask(t.Context(), a, "key", origin.Produce))
			require.NoError(t, mark(b))
			late := parked(t, Ask(t.Context(), a, "key", origin.Produce))
			origin.Next().Return("old")
			late.Returns(t, "old", cached.Shared)
			assert.WithinRange(t, late.Info.FreshUntil, time.Now().Add(-time.Second), time.Now())
		})
	}
}

func TestCallerWhoCameAfterAMarkGetsNoEarlierNotFound(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.NotFoundFor = time.Hour
		c, origin := New(t, opts), NewOrigin(t)
		early := parked(t, Ask(t.Context(), c, "key", origin.Produce))
		require.NoError(t, c.MarkStale(t.Context(), "key"))
		late := parked(t, Ask(t.Context(), c, "key", Value("inserted")))
		origin.Next().Fail(cached.ErrNotFound)
		early.Ends(t, cached.ErrNotFound)
		late.Returns(t, "inserted", cached.Loaded)
	})
}

func TestTagThatIsMarkedByACrowdIsNotDatedInTheFuture(t *testing.T) {
	t.Parallel()
	inProduction(t, func(t *testing.T, _ *Spy, a, b *Cache) {
		var wg sync.WaitGroup
		for caller := range 32 {
			wg.Go(func() {
				for range 200 {
					assert.NoError(t, marks["tag"]([]*Cache{a, b}[caller%2]))
				}
			})
		}
		wg.Wait()
		pass(101 * time.Millisecond)
		Serves(t, a, "key", overriding(cached.Tags("tag")), "v", cached.Loaded)
		Serves(t, b, "key", Value("again"), "v", cached.Fresh)
	})
}

func TestEachOfTwoMarksInOneMillisecondCounts(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		c := New(t, opts)
		for range 3 {
			Set(t, c, "key", "v", cached.Tags("tag"))
			require.NoError(t, c.MarkTagsStale(t.Context(), "tag"))
			assert.Equal(t, cached.EntryStale, must(c.Inspect(t.Context(), "key")).State)
		}
	})
}

func TestMarkRemovesTheClaimOfAHolderThatWouldNotNoticeIt(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		c := Open[string](t, "kittens", cached.Options{Backend: spy})
		for stored, want := range map[string]string{
			`{"b":1,"c":"OLD","u":946684810000}`:                  ``,
			`{"b":5,"w":3,"c":"OLD","u":946684810000,"d":"v"}`:    `{"b":5,"w":3,"d":"v"}`,
			`{"b":1,"c":"ASTALE","u":946684810000}`:               `{"b":1,"c":"ASTALEm","u":946684810000}`,
			`{"b":5,"w":3,"c":"ASTALE","u":946684810000,"d":"v"}`: `{"b":5,"w":3,"c":"ASTALEm","u":946684810000,"d":"v"}`,
		} {
			spy.Plant("kittens:key", stored)
			require.NoError(t, c.MarkStale(t.Context(), "key"))
			assert.Equal(t, want, spy.Raw("kittens:key"))
		}
	})
}
