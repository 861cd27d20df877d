package integration

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	"github.com/cached/cached/integration/servers"
	. "github.com/cached/cached/internal/cachetest"
)

func keysOf(t *testing.T, c *Cache, prefix string) (keys []string) {
	for key, err := range c.Keys(t.Context(), prefix) {
		require.NoError(t, err)
		keys = append(keys, key)
	}
	slices.Sort(keys)
	return slices.Compact(keys)
}

func TestKeysAreListedWhereTheServerCan(t *testing.T) {
	t.Parallel()
	for _, url := range []string{redisKind.url(servers.Redis(t).Addr()), clusterURL(servers.Cluster(t))} {
		c := Open[string](t, "kittens", cached.Options{URL: url, Prefix: "[a]*:", Tags: []string{"tag"}})
		Set(t, Open[string](t, "kittens", cached.Options{URL: url, Prefix: "a:"}), "other", "v")
		all := append(Numbers(50), "*\xff")
		for _, key := range all {
			Set(t, c, key, "v")
		}
		assert.ElementsMatch(t, all, keysOf(t, c, ""))
		assert.Equal(t, []string{"*\xff"}, keysOf(t, c, "*"))
	}
	var errs []error
	for _, err := range Open[string](t, "kittens", cached.Options{URL: memcachedKind.url(servers.Memcached(t).Addr())}).Keys(t.Context(), "") {
		errs = append(errs, err)
	}
	require.Len(t, errs, 1)
	assert.ErrorIs(t, errs[0], errors.ErrUnsupported)
}

func TestOneACLPatternCoversAPrefix(t *testing.T) {
	t.Parallel()
	s, ctx := servers.Redis(t), t.Context()
	opts := production("redis://" + documentedUser(t, s, "resetkeys", "resetchannels", "~app:*", "&app:*"))
	opts.Prefix, opts.Group, opts.ReplicaLag = "app:", "pets", 50*time.Millisecond
	opts.Tags, opts.Near = []string{"tag"}, lasting
	c, follower, sibling := Open[string](t, "kittens", opts), Open[string](t, "kittens", opts), Open[string](t, "puppies", opts)
	Serves(t, c, "key", Value("v"), "v", cached.Loaded)
	AskMany(ctx, c, Echo, Numbers(20)...).Ends(t, nil)
	assert.Len(t, keysOf(t, c, ""), 21)
	_, err := c.Inspect(ctx, "key")
	require.NoError(t, errors.Join(err, c.Ping(ctx), c.MarkStale(ctx, "1"), c.MarkTagsStale(ctx, "tag"), c.UnsetMany(ctx, "1", "2")))
	for _, remove := range []func() error{
		func() error { return c.Unset(ctx, "key") },
		func() error { return sibling.InvalidateTags(ctx, "tag") },
		func() error { return c.Clear(ctx) },
	} {
		Set(t, c, "key", "v")
		untilNear(t, follower, "v")
		require.NoError(t, remove())
		UntilHolds(t, follower, "key", "")
	}
	assert.Zero(t, c.Stats().BackendErrors+follower.Stats().BackendErrors+sibling.Stats().BackendErrors)
	assert.Equal(t, "[]", s.Do("ACL", "LOG"))
}

func TestTwoPrefixesShareNothing(t *testing.T) {
	t.Parallel()
	onBoth(t, func(t *testing.T, k kind, s *servers.Server) {
		under := func(prefix string) *Cache {
			return Open[string](t, "kittens", cached.Options{URL: k.url(s.Addr()), Prefix: prefix, Group: "pets", Tags: []string{"tag"}})
		}
		a, b, bare, ctx := under("a:"), under("b:"), under(""), t.Context()
		Set(t, b, "key", "b")
		Set(t, bare, "key", "bare")
		Serves(t, a, "key", Value("a"), "a", cached.Loaded)
		require.NoError(t, errors.Join(a.InvalidateTags(ctx, "tag"), a.Unset(ctx, "key")))
		Set(t, a, "key", "a")
		if err := a.Clear(ctx); k.name == "redis" {
			require.NoError(t, err)
			assert.Empty(t, keysOf(t, a, ""))
		} else {
			require.ErrorIs(t, err, errors.ErrUnsupported)
		}
		Holds(t, b, "key", "b")
		Holds(t, bare, "key", "bare")
	})
}

func TestAnEntrysOwnLimitsBindAnotherInstance(t *testing.T) {
	t.Parallel()
	onBoth(t, func(t *testing.T, k kind, s *servers.Server) {
		opts, ctx := cached.Options{URL: k.url(s.Addr()), Expire: time.Hour, StaleIfError: time.Hour}, t.Context()
		writer, reader := Open[string](t, "kittens", opts), Open[string](t, "kittens", opts)
		end, brief := time.Now().Add(time.Second), cached.Expire(100*time.Millisecond)
		require.NoError(t, errors.Join(
			writer.Set(ctx, "token", "v", cached.ExpireAt(end)),
			writer.Set(ctx, "price", "v", brief, cached.StaleIfError(100*time.Millisecond)),
			writer.Set(ctx, "photo", "v", brief)))
		Holds(t, reader, "token", "v")
		time.Sleep(time.Until(end) + 10*time.Millisecond)
		Ask(ctx, reader, "token", Failure(ErrOrigin)).Ends(t, ErrOrigin)
		Ask(ctx, reader, "price", Failure(ErrOrigin)).Ends(t, ErrOrigin)
		Ask(ctx, reader, "photo", Failure(ErrOrigin)).Ends(t, nil)
	})
}

func TestShutdownLetsEachShortRunSeeTheLastOnesRefresh(t *testing.T) {
	t.Parallel()
	onBoth(t, func(t *testing.T, k kind, s *servers.Server) {
		opts := cached.Options{URL: k.url(s.Addr()), FreshFor: 10 * time.Millisecond, Expire: time.Hour}
		Set(t, Open[string](t, "kittens", opts), "key", "0")
		for run := range 5 {
			time.Sleep(2 * opts.FreshFor)
			c := Open[string](t, "kittens", opts)
			Serves(t, c, "key", func(context.Context) (string, error) {
				time.Sleep(30 * time.Millisecond)
				return fmt.Sprint(run + 1), nil
			}, fmt.Sprint(run), cached.Stale)
			require.NoError(t, c.Shutdown(t.Context()))
		}
	})
}
