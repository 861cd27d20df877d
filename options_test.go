package cached_test

import (
	"context"
	"math"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	. "github.com/cached/cached/internal/cachetest"
	"github.com/cached/cached/memory"
	"github.com/cached/cached/noop"
)

func TestBadOptionsNameTheCacheAndTheCause(t *testing.T) {
	for cause, opts := range map[string]cached.Options{
		"both URL and Backend":       {URL: "memory://", Backend: noop.New()},
		"nil *memory.Backend":        {Backend: (*memory.Backend)(nil)},
		"FreshFor is negative":       {FreshFor: -1},
		"Expire is negative":         {Expire: -1},
		"Timeout is negative":        {Timeout: -1},
		"StaleIfError is negative":   {StaleIfError: -1},
		"NotFoundFor is negative":    {NotFoundFor: -1},
		"MaxRefreshes is negative":   {MaxRefreshes: -1},
		"Hold.Fetches is negative":   {Hold: cached.Hold{Fetches: -1}},
		"CompressAbove is negative":  {CompressAbove: -1},
		"MaxLoads is negative":       {MaxLoads: -1},
		"SoftTimeout is negative":    {SoftTimeout: -1},
		"StandbyFor is negative":     {StandbyFor: -1},
		"Lease is negative":          {Lease: -1},
		"MaxEntries is negative":     {Near: cached.Near{MaxEntries: -1}},
		"Near.For is negative":       {Near: cached.Near{For: -1}},
		"Jitter 1.5":                 {Jitter: 1.5},
		"Jitter NaN":                 {Jitter: math.NaN()},
		"tag of 65537 bytes":         {Tags: []string{strings.Repeat("t", 64<<10+1)}},
		"does not start with":        {URL: "memory"},
		`unknown scheme "etcd"`:      {URL: "etcd://"},
		`unknown parameter "size"`:   {URL: "memory://?size=1"},
		`cached/redis"`:              {URL: "redis://:hunter2@host"},
		`parameter max_entries is "`: {URL: "memory://?max_entries=many"},
	} {
		_, err := cached.New[string]("kittens", opts)
		require.ErrorContains(t, err, `cached: "kittens": `)
		require.ErrorContains(t, err, cause)
		assert.NotContains(t, err.Error(), "hunter2")
	}
	for _, name := range []string{"", "a:b"} {
		_, err := cached.New[string](name, cached.Options{})
		require.ErrorContains(t, err, "bad name")
	}
}

func TestBadCallsAreErrorsAndOnlyASetRemovesAnything(t *testing.T) {
	c, ctx, long := Open[string](t, "kittens", cached.Options{URL: "memory://"}), t.Context(), strings.Repeat("k", 64<<10+1)
	require.NoError(t, c.SetMany(ctx, values{"key": "v", "set": "v", "tagged": "v"}))
	second := func(_ any, err error) error { return err }
	for cause, errs := range map[string][]error{
		"producer is nil": {
			second(c.GetOrElse(ctx, "key", nil)), second(c.SetFunc(ctx, "key", nil)), second(c.GetManyOrElse(ctx, nil, nil)),
		},
		"is negative": {
			second(c.GetOrElse(ctx, "key", Value("w"), cached.Expire(-1))), c.Set(ctx, "set", "w", cached.FreshFor(-1)),
			second(c.SetFunc(ctx, "key", Value("w"), cached.Timeout(-1))), c.SetDefaults(cached.FreshFor(1), cached.Expire(-1)),
			second(c.GetManyOrElse(ctx, nil, Echo, cached.Expire(-1))),
		},
		"the limit is 64 KiB": {
			second(c.GetOrElse(ctx, long, Value("w"))), c.Unset(ctx, long), c.InvalidateTags(ctx, long),
			second(c.GetMany(ctx, []string{long})), c.Set(ctx, "tagged", "w", cached.Tags(long)),
		},
	} {
		for _, err := range errs {
			require.ErrorContains(t, err, `cached: "kittens": `)
			require.ErrorContains(t, err, cause)
		}
	}
	assert.Equal(t, values{"key": "v"}, must(c.GetMany(ctx, []string{"key", "set", "tagged"})))
	assert.Zero(t, c.Defaults().FreshFor)
}

func TestSetDefaultsExtendsAndAnExplicitZeroOverrides(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := New(t, cached.Options{URL: "memory://", FreshFor: time.Second, Expire: time.Hour, Tags: []string{"b"}})
		require.NoError(t, c.SetDefaults(cached.Expire(time.Minute), cached.Timeout(time.Second), cached.Tags("a"), cached.Option{}))
		assert.Equal(t, cached.Defaults{
			FreshFor: time.Second, Expire: time.Minute, Timeout: time.Second, LoadTimeout: time.Minute, Tags: []string{"a", "b"},
		}, c.Defaults())
		Set(t, c, "default", "v")
		Set(t, c, "forever", "v", cached.FreshFor(0), cached.Expire(0))
		pass(time.Minute)
		Holds(t, c, "default", "")
		Serves(t, c, "forever", Value("w"), "v", cached.Fresh)
	})
}

func TestSetDefaultsIsSafeWhileInUse(t *testing.T) {
	c := New(t, cached.Options{URL: "memory://"})
	var calls []*Call
	for _, tag := range Numbers(50) {
		calls = append(calls, Go(func() error { return c.SetDefaults(cached.Tags(tag)) }), Ask(t.Context(), c, tag, Value("v")))
	}
	for _, call := range calls {
		call.Ends(t, nil)
	}
	assert.ElementsMatch(t, Numbers(50), c.Defaults().Tags)
}

func overriding(opts ...cached.Option) cached.Producer[string] {
	return func(ctx context.Context) (string, error) {
		cached.Override(ctx, opts...)
		return "v", nil
	}
}

func TestOverrideSetsTheLifeOfOneResult(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		var logs Logs
		opts.Expire, opts.Logger = time.Hour, logs.Logger()
		c := New(t, opts)
		cached.Override(t.Context(), cached.NoStore())
		Serves(t, c, "short", overriding(cached.FreshFor(time.Second), cached.Expire(time.Minute)), "v", cached.Loaded)
		Serves(t, c, "unstored", overriding(cached.NoStore()), "v", cached.Loaded)
		Serves(t, c, "bad", overriding(cached.Timeout(time.Second)), "v", cached.Loaded)
		Serves(t, c, "outer", func(ctx context.Context) (string, error) {
			return c.GetOrElse(ctx, "inner", overriding(cached.NoStore()))
		}, "v", cached.Loaded)
		pass(time.Second)
		Serves(t, c, "short", Failure(ErrOrigin), "v", cached.Stale)
		pass(time.Minute)
		for key, want := range map[string]string{"short": "", "unstored": "", "bad": "", "inner": "", "outer": "v"} {
			Holds(t, c, key, want)
		}
		assert.Equal(t, 1, logs.Count("bad Override"))
	})
}

func TestNoStoreReadsButKeepsNothing(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		c := withStale(t, opts, "stale")
		Serves(t, c, "key", Value("v"), "v", cached.Loaded, cached.NoStore())
		Holds(t, c, "key", "")
		Serves(t, c, "stale", Value("v"), "old", cached.Stale, cached.NoStore())
		synctest.Wait()
		assert.Zero(t, c.Stats().Refreshes)
		Set(t, c, "stale", "v", cached.NoStore())
		Holds(t, c, "stale", "")
	})
}
