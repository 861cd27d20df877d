package cached_test

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	. "github.com/cached/cached/internal/cachetest"
)

// eachWayToStore calls run with each way to store "v" under k with some options, and with another instance.
func eachWayToStore(t *testing.T, staleIfError time.Duration, run func(t *testing.T, store func(...cached.Option), other *Cache)) {
	for name, store := range map[string]func(*testing.T, *Cache, []cached.Option){
		"Set": func(t *testing.T, c *Cache, opts []cached.Option) { Set(t, c, "k", "v", opts...) },
		"a call": func(t *testing.T, c *Cache, opts []cached.Option) {
			Ask(t.Context(), c, "k", Value("v"), opts...).Ends(t, nil)
		},
		"Override": func(t *testing.T, c *Cache, opts []cached.Option) {
			Ask(t.Context(), c, "k", func(ctx context.Context) (string, error) {
				cached.Override(ctx, opts...)
				return "v", nil
			}).Ends(t, nil)
		},
		"SetFunc": func(t *testing.T, c *Cache, opts []cached.Option) {
			_, err := c.SetFunc(t.Context(), "k", Value("v"), opts...)
			require.NoError(t, err)
		},
	} {
		t.Run(name, func(t *testing.T) {
			everywhere(t, func(t *testing.T, opts cached.Options) {
				opts.StaleIfError, opts.RetryAfter = staleIfError, -1
				fleet := Fleet(t, 2, opts)
				run(t, func(opts ...cached.Option) { store(t, fleet[0], opts); pass(0) }, fleet[1])
			})
		})
	}
}

func TestNothingIsServedAfterItsExpireAt(t *testing.T) {
	eachWayToStore(t, time.Hour, func(t *testing.T, store func(...cached.Option), other *Cache) {
		store(cached.ExpireAt(time.Now().Add(30*time.Second)), cached.ExpireAt(time.Now().Add(time.Hour)))
		pass(30*time.Second - time.Millisecond)
		Serves(t, other, "k", Failure(ErrOrigin), "v", cached.Fresh)
		pass(time.Millisecond)
		Ask(t.Context(), other, "k", Failure(ErrOrigin)).Ends(t, ErrOrigin)
	})
}

func TestAValueIsAFallbackUntilItsExpireAt(t *testing.T) {
	eachWayToStore(t, time.Hour, func(t *testing.T, store func(...cached.Option), other *Cache) {
		store(cached.Expire(time.Second), cached.ExpireAt(time.Now().Add(30*time.Second)))
		pass(30*time.Second - time.Millisecond)
		Serves(t, other, "k", Failure(ErrOrigin), "v", cached.Fallback)
		Ask(t.Context(), other, "k", func(context.Context) (string, error) {
			time.Sleep(time.Millisecond)
			return "", ErrOrigin
		}).Ends(t, ErrOrigin)
	})
}

func TestAnExpireAtThatHasPassedRemovesTheOlderValue(t *testing.T) {
	eachWayToStore(t, time.Hour, func(t *testing.T, store func(...cached.Option), other *Cache) {
		for _, at := range []time.Time{time.Now(), time.Now().Add(-time.Hour), {}} {
			Set(t, other, "k", "older", cached.FreshFor(time.Millisecond))
			pass(time.Millisecond)
			store(cached.ExpireAt(at))
			require.Equal(t, cached.EntryAbsent, stateOf(t, other, "k"))
			require.Zero(t, other.Stats().BackendErrors)
		}
	})
}

func TestAnEntryCarriesItsOwnStaleIfError(t *testing.T) {
	for _, others := range []time.Duration{0, time.Hour} {
		eachWayToStore(t, others, func(t *testing.T, store func(...cached.Option), other *Cache) {
			store(cached.Expire(time.Second), cached.StaleIfError(time.Minute))
			require.NoError(t, other.MarkStale(t.Context(), "k"))
			pass(time.Minute)
			Serves(t, other, "k", Failure(ErrOrigin), "v", cached.Fallback)
			Ask(t.Context(), other, "k", Failure(ErrOrigin), cached.StaleIfError(0)).Ends(t, ErrOrigin)
			pass(time.Second)
			Ask(t.Context(), other, "k", Failure(ErrOrigin)).Ends(t, ErrOrigin)
		})
	}
}

func TestStaleIfErrorCanBeADefaultAndExpireAtCannot(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		c := Open[string](t, "kittens", cached.Options{Backend: spy, Expire: time.Second})
		require.ErrorContains(t, c.SetDefaults(cached.ExpireAt(time.Now())), "ExpireAt")
		require.ErrorContains(t, c.SetDefaults(cached.StaleIfError(-1)), "StaleIfError")
		require.NoError(t, c.SetDefaults(cached.StaleIfError(time.Second)))
		require.Equal(t, time.Second, c.Defaults().StaleIfError)
		Set(t, c, "tom", "Tom")
		require.Equal(t, `{"b":0,"x":946684801000,"k":946684802000,"w":946684800000,"d":"Tom"}`, spy.Raw("kittens:tom"))
	})
}
