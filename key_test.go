package cached_test

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"
	"unsafe"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/cached/cached"
	. "github.com/cached/cached/internal/cachetest"
)

type (
	tenantKey struct {
		Tenant string
		id     int
	}
	code    [2]byte
	level   int
	brittle struct{ n int }
)

func (c code) MarshalText() ([]byte, error) { return c[:], nil }
func (level) MarshalText() ([]byte, error)  { return []byte("level"), nil }

func (b *brittle) MarshalText() ([]byte, error) {
	if b.n < 0 {
		return nil, ErrOrigin
	}
	return fmt.Append(nil, b.n), nil
}

func TestKeyOf(t *testing.T) {
	type embeds struct {
		code
		Name string
	}
	type hidden struct {
		addr netip.Addr
		_    float64
		on   bool
	}
	for want, got := range map[string]string{
		"a:b":          cached.KeyOf("a:b"),
		"-7":           cached.KeyOf(level(-7)),
		"true":         cached.KeyOf(true),
		"01ff":         cached.KeyOf([2]byte{1, 255}),
		"e:":           cached.KeyOf(code{'e', ':'}),
		"3":            cached.KeyOf(brittle{3}),
		"a%3Ab:42":     cached.KeyOf(tenantKey{"a:b", 42}),
		"a:1:b:2":      cached.KeyOf([2]tenantKey{{"a", 1}, {"b", 2}}),
		"en:Tom":       cached.KeyOf(embeds{code{'e', 'n'}, "Tom"}),
		"%3A%3A1:true": cached.KeyOf(hidden{addr: netip.IPv6Loopback(), on: true}),
		"%":            cached.KeyOf(struct{}{}),
	} {
		assert.Equal(t, want, got)
	}
	assert.Panics(t, func() { cached.KeyOf(1.5) })
	assert.Panics(t, func() { cached.KeyOf(brittle{-1}) })
}

func TestDifferentKeysNeverHaveOneName(t *testing.T) {
	part := rapid.StringOfN(rapid.RuneFrom([]rune(":%3A")), 0, 3, -1)
	rapid.Check(t, func(t *rapid.T) {
		a := [2]string{part.Draw(t, "a0"), part.Draw(t, "a1")}
		b := [2]string{part.Draw(t, "b0"), part.Draw(t, "b1")}
		require.Equal(t, a == b, cached.KeyOf(a) == cached.KeyOf(b))
	})
}

func refusalOf[K comparable](t *testing.T) error {
	var key K
	loader := cached.NewLoader(New(t, cached.Options{}), func(context.Context, K) (string, error) { return "v", nil })
	_, err := loader.LoadMany(t.Context(), nil)
	_, one := loader.Load(t.Context(), key)
	for _, other := range []error{one, loader.Prime(t.Context(), key, "v"), loader.Clear(t.Context(), key)} {
		require.EqualError(t, other, err.Error())
	}
	return err
}

func TestAKeyThatCannotBeSpelledIsRefused(t *testing.T) {
	type place struct{ Lat [2]float64 }
	require.ErrorContains(t, refusalOf[struct{ Home place }](t), "its field Home.Lat has a float64")
	require.ErrorContains(t, refusalOf[struct{ *time.Time }](t), "its field Time has a *time.Time")
	require.ErrorContains(t, refusalOf[any](t), "cannot be a key")
}

func TestLoadersTakeStructKeys(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		c, calls := New(t, opts), 0
		spell := func(key tenantKey) string { return fmt.Sprint(key.Tenant, key.id) }
		batch := cached.NewBatchLoader(c, func(_ context.Context, keys []tenantKey) (map[tenantKey]string, error) {
			calls++
			values := map[tenantKey]string{}
			for _, key := range keys {
				values[key] = spell(key)
			}
			return values, nil
		}, cached.Batch{})

		// The caller's memory is reused before the producer runs.
		ctx, leave := context.WithCancel(t.Context())
		buffer := []byte("a")
		call := parked(t, Go(func() error {
			_, err := batch.Load(ctx, tenantKey{unsafe.String(&buffer[0], 1), 1})
			return err
		}))
		leave()
		call.Ends(t, context.Canceled)
		buffer[0] = 'z'
		values, err := batch.LoadMany(t.Context(), []tenantKey{{"a", 1}, {"b", 2}})
		require.NoError(t, err)
		require.Equal(t, map[tenantKey]string{{"a", 1}: "a1", {"b", 2}: "b2"}, values)
		require.Equal(t, 1, calls)

		single := cached.NewLoader(c, func(_ context.Context, key tenantKey) (string, error) { return "single " + spell(key), nil })
		require.NoError(t, c.MarkStale(t.Context(), cached.KeyOf(tenantKey{"b", 2})))
		_, err = single.LoadMany(t.Context(), []tenantKey{{"b", 2}, {"c", 3}})
		require.NoError(t, err)
		synctest.Wait()
		Holds(t, c, "b:2", "single b2")
		Holds(t, c, "c:3", "single c3")
	})
}

func TestAKeyThatFailsToMarshalFailsAlone(t *testing.T) {
	loader := cached.NewLoader(New(t, cached.Options{}), func(context.Context, brittle) (string, error) { return "v", nil })
	values, err := loader.LoadMany(t.Context(), []brittle{{1}, {-1}})
	require.ErrorIs(t, err, ErrOrigin)
	require.Equal(t, map[brittle]string{{1}: "v"}, values)
}

func TestKeyErrorsFailEachKeyForItself(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.StaleIfError, opts.NotFoundFor = time.Hour, time.Hour
		c, origin, damaged := New(t, opts), NewOrigin(t), errors.New("damaged")
		require.NoError(t, c.SetMany(t.Context(), map[string]string{"kept": "old", "gone": "old"}, cached.Expire(time.Second)))
		pass(time.Second)
		batch := AskMany(t.Context(), c, origin.ProduceMany, "good", "bad", "kept", "gone", "nil")
		load := origin.Next()
		good, bad := parked(t, Ask(t.Context(), c, "good", origin.Produce)), parked(t, Ask(t.Context(), c, "bad", origin.Produce))
		errs := cached.KeyErrors[string]{"bad": damaged, "kept": ErrOrigin, "gone": cached.ErrNotFound, "nil": nil}
		load.ReturnMany(map[string]string{"good": "v", "bad": "half", "nil": "v"}, fmt.Errorf("query: %w", errs))

		require.Equal(t, map[string]string{"good": "v", "kept": "old", "nil": "v"}, batch.Ends(t, damaged).Values)
		failed, _ := errors.AsType[cached.KeyErrors[string]](batch.Err)
		require.Equal(t, cached.KeyErrors[string]{"bad": damaged}, failed)
		good.Returns(t, "v", cached.Shared)
		require.Same(t, damaged, bad.Ends(t, damaged).Err)
		Holds(t, c, "good", "v")
		Serves(t, c, "kept", Value("too soon"), "old", cached.Fallback)
		Ask(t.Context(), c, "gone", Value("unused")).Ends(t, cached.ErrNotFound)
		Serves(t, c, "bad", Value("mended"), "mended", cached.Loaded)
		require.EqualValues(t, 1, c.Stats().LoadErrors)
	})
}

func TestKeyErrorsInABatchLoader(t *testing.T) {
	c := New(t, cached.Options{URL: "memory://"})
	loader := cached.NewBatchLoader(c, func(_ context.Context, ids []int) (map[int]string, error) {
		values, errs := map[int]string{}, cached.KeyErrors[int]{}
		for _, id := range ids {
			values[id] = "v"
			if id < 0 {
				errs[id] = ErrOrigin
			}
		}
		return values, errs
	}, cached.Batch{})
	for _, ctx := range []context.Context{cached.Bypass(t.Context()), t.Context()} {
		values, err := loader.LoadMany(ctx, []int{1, -1})
		require.EqualError(t, err, "key -1: origin is down")
		require.ErrorAs(t, err, new(cached.KeyErrors[int]))
		require.Equal(t, map[int]string{1: "v"}, values)
		_, err = loader.Load(ctx, 2)
		require.NoError(t, err)
	}
}

func TestAnErrorThatIsMoreThanKeyErrorsFailsTheBatch(t *testing.T) {
	c := New(t, cached.Options{URL: "memory://", NotFoundFor: time.Hour})
	failing := func(err error) func(context.Context, []string) (map[string]string, error) {
		return func(context.Context, []string) (map[string]string, error) { return nil, err }
	}
	_, inner := c.GetManyOrElse(t.Context(), []string{"inner"}, failing(cached.KeyErrors[string]{"inner": ErrOrigin}))
	for _, err := range []error{inner, errors.Join(cached.KeyErrors[string]{}, ErrOrigin), cached.KeyErrors[string]{"A": ErrOrigin}} {
		AskMany(t.Context(), c, failing(err), "a", "b").Ends(t, ErrOrigin)
		require.Equal(t, cached.EntryAbsent, stateOf(t, c, "a"))
	}
	AskMany(t.Context(), c, failing(cached.KeyErrors[int]{}), "a", "b").Ends(t, nil)
}
