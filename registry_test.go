package cached_test

import (
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	. "github.com/cached/cached/internal/cachetest"
	"github.com/cached/cached/noop"
)

func dropAfter(t *testing.T) { t.Cleanup(func() { require.NoError(t, cached.DropAll()) }) }

func TestNamedReturnsTheFirstCache(t *testing.T) {
	dropAfter(t)
	var (
		logs   Logs
		caches [20]*Cache
		wg     sync.WaitGroup
	)
	opts := cached.Options{URL: "memory://", Expire: time.Hour, Tags: []string{"tag"}, Logger: logs.Logger()}
	for i := range caches {
		wg.Go(func() { caches[i] = cached.MustNamed[string]("kittens", opts) })
	}
	wg.Wait()
	for _, c := range caches {
		assert.Same(t, cached.MustNamed[string]("kittens", cached.Options{}), c)
	}
	assert.Empty(t, logs.String())

	assert.Equal(t, time.Hour, cached.MustNamed[string]("kittens", cached.Options{Expire: time.Second}).Defaults().Expire)
	assert.Equal(t, 1, logs.Count("ignored=[Expire]"))
}

func TestNamedRefusesWhatWouldTurnCachingOff(t *testing.T) {
	dropAfter(t)
	cached.MustNamed[string]("kittens", cached.Options{URL: "memory://"})
	cached.MustNamed[string]("bare", cached.Options{})
	_, err := cached.Named[int]("kittens", cached.Options{})
	require.ErrorContains(t, err, "not a cache of int")
	_, err = cached.Named[string]("kittens", cached.Options{URL: "redis://:hunter2@host"})
	require.ErrorContains(t, err, "another URL")
	assert.NotContains(t, err.Error(), "hunter2")
	for _, opts := range []cached.Options{{URL: "memory://"}, {Backend: noop.New()}} {
		_, err = cached.Named[string]("bare", opts)
		require.ErrorContains(t, err, "with no backend")
	}
	assert.Panics(t, func() { cached.MustNamed[string]("a:b", cached.Options{}) })
	assert.Equal(t, []string{"bare", "kittens"}, cached.Names())
}

func TestClosedCacheLeavesTheRegistry(t *testing.T) {
	dropAfter(t)
	closed, dropped := cached.MustNamed[string]("closed", cached.Options{}), cached.MustNamed[string]("dropped", cached.Options{})
	require.NoError(t, closed.Close())
	require.NoError(t, cached.Drop("dropped"))
	require.NoError(t, cached.Drop("unknown"))
	assert.Empty(t, cached.Names())
	require.ErrorIs(t, dropped.Unset(t.Context(), "key"), cached.ErrClosed)

	cached.MustNamed[int]("closed", cached.Options{URL: "memory://"})
	require.NoError(t, Open[string](t, "closed", cached.Options{}).Close())
	assert.Equal(t, []string{"closed"}, cached.Names())
}
