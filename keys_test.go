package cached_test

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	"github.com/cached/cached/backend"
	. "github.com/cached/cached/internal/cachetest"
	"github.com/cached/cached/memory"
)

func keysOf(ctx context.Context, c *Cache, prefix string) (keys []string, err error) {
	for key, err := range c.Keys(ctx, prefix) {
		if err != nil {
			return keys, err
		}
		keys = append(keys, key)
	}
	return keys, nil
}

func TestKeysListsOnlyThisCachesKeys(t *testing.T) {
	check := func(t *testing.T, opts cached.Options) {
		opts.Tags = []string{"user:tag"}
		c := Open[string](t, "kittens", opts)
		Set(t, Open[string](t, "kittens2", opts), "user:3", "v")
		require.NoError(t, c.SetMany(t.Context(), map[string]string{"user:1": "v", "user:2": "v", "u*": "v", "": "v"}))
		for prefix, want := range map[string][]string{"": {"user:1", "user:2", "u*", ""}, "u*": {"u*"}, "none": nil} {
			keys, err := keysOf(t.Context(), c, prefix)
			require.NoError(t, err)
			require.ElementsMatch(t, want, keys)
		}
		for key, err := range c.Keys(t.Context(), "user:") {
			require.NoError(t, err)
			require.NoError(t, c.Unset(t.Context(), key))
		}
		Holds(t, c, "user:2", "")

		var last error
		for _, last = range c.Keys(t.Context(), "") {
			require.NoError(t, c.Close())
		}
		require.ErrorIs(t, last, cached.ErrClosed)
	}
	everywhere(t, check)
	check(t, cached.Options{URL: "memory://"})
}

func TestKeysOnBackendsThatHaveNone(t *testing.T) {
	keys, err := keysOf(t.Context(), New(t, cached.Options{}), "")
	require.NoError(t, err)
	require.Empty(t, keys)
	_, err = keysOf(t.Context(), New(t, cached.Options{Backend: struct{ backend.Backend }{NewSpy(t)}}), "")
	require.ErrorIs(t, err, errors.ErrUnsupported)
}

func TestCachesWithDifferentPrefixesShareNothing(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		open := func(prefix string) *Cache {
			opts.Prefix, opts.Group = prefix, "shop"
			c := Open[string](t, "kittens", opts)
			Set(t, c, "k", "v"+prefix, cached.Tags("t"))
			return c
		}
		plain, staging, live := open(""), open("staging:"), open("live:")
		require.NoError(t, staging.InvalidateTags(t.Context(), "t"))
		require.NoError(t, staging.Clear(t.Context()))
		synctest.Wait()
		Holds(t, staging, "k", "")
		Holds(t, live, "k", "vlive:")
		Holds(t, plain, "k", "v")
	})
}

func TestStatsShowACacheThatIsTooSmall(t *testing.T) {
	for name, options := range map[string]func(*testing.T) cached.Options{
		"memory": func(*testing.T) cached.Options { return cached.Options{URL: "memory://?max_entries=100"} },
		"shared": func(t *testing.T) cached.Options {
			return cached.Options{Backend: newMemory(t, memory.Options{MaxEntries: 100})}
		},
		"near": func(t *testing.T) cached.Options { return cached.Options{Backend: NewSpy(t), Near: near} },
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var (
					events atomic.Uint64
					stats  func() cached.Stats
					closed bool
				)
				opts := options(t)
				idle := New(t, opts)
				opts.Observer.OnOpen = func(_ string, of func() cached.Stats) func() {
					stats = of
					return func() { closed = true }
				}
				opts.Observer.OnEvent = func(_ context.Context, e cached.Event) {
					if e.Kind == cached.EventEviction && stats().Evictions > 0 {
						events.Add(1)
					}
				}
				c := New(t, opts)
				Set(t, c, "0", "replaced")
				Set(t, c, "removed", "v")
				require.NoError(t, c.Unset(t.Context(), "removed"))
				require.EqualValues(t, 1, stats().LocalEntries)
				for i := range 300 {
					Set(t, c, fmt.Sprint(i), "v")
				}
				require.EqualValues(t, 100, stats().LocalEntries)
				require.EqualValues(t, 200, stats().Evictions)
				synctest.Wait()
				require.EqualValues(t, 200, events.Load())
				require.Zero(t, idle.Stats())
				require.NoError(t, c.Close())
				require.True(t, closed)
			})
		})
	}
}
