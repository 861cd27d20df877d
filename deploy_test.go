package cached_test

import (
	"context"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	"github.com/cached/cached/codec/cbor"
	. "github.com/cached/cached/internal/cachetest"
)

type (
	priced  struct{ Price int }
	renamed struct{ Cents int }
	taxed   struct{ Price, Tax int }
)

// deployLoads has two instances read ten hot keys for five minutes, and returns their loads and the lower hit rate.
func deployLoads[A, B any](t *testing.T, opts cached.Options, version string) (int64, float64) {
	var loads atomic.Int64
	opts.FreshFor, opts.Expire = time.Minute, time.Hour
	name := New(t, cached.Options{}).Name()
	a := Open[A](t, name, opts)
	opts.Version = version
	b := Open[B](t, name, opts)
	for range 300 {
		for _, key := range Numbers(10) {
			must(a.GetOrElse(t.Context(), key, counting[A](&loads)))
			must(b.GetOrElse(t.Context(), key, counting[B](&loads)))
		}
		pass(time.Second)
	}
	return loads.Load(), 1 - float64(max(a.Stats().Misses, b.Stats().Misses))/3000
}

func counting[V any](loads *atomic.Int64) cached.Producer[V] {
	return func(context.Context) (zero V, _ error) {
		loads.Add(1)
		time.Sleep(time.Millisecond)
		return zero, nil
	}
}

func TestTwoVersionsOrShapesSideBySideBothHit(t *testing.T) {
	t.Parallel()
	everywhere(t, func(t *testing.T, opts cached.Options) {
		usual, _ := deployLoads[priced, priced](t, opts, "")
		check := func(loads int64, hits float64) {
			t.Helper()
			assert.LessOrEqual(t, loads, 3*usual)
			assert.Greater(t, hits, 0.98)
		}
		check(deployLoads[priced, priced](t, opts, "2"))
		check(deployLoads[priced, renamed](t, opts, ""))
		check(deployLoads[priced, taxed](t, opts, ""))
		check(deployLoads[taxed, priced](t, opts, ""))
	})
}

// versions returns two instances of one cache, of which the second has a new Version.
func versions(t *testing.T, opts cached.Options) (old, next *Cache) {
	old = New(t, opts)
	opts.Version = "2"
	return old, Open[string](t, old.Name(), opts)
}

func TestEveryWriteReachesEveryVersion(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.Tags = []string{"tag"}
		for _, by := range []int{0, 1} {
			both := func() (writer, other *Cache) {
				old, next := versions(t, opts)
				Serves(t, old, "key", Value("v"), "v", cached.Loaded, cached.FreshFor(time.Second))
				Serves(t, next, "key", Value("v"), "v", cached.Loaded, cached.FreshFor(time.Second))
				return []*Cache{old, next}[by], []*Cache{next, old}[by]
			}
			for _, remove := range removals {
				writer, other := both()
				require.NoError(t, remove(t.Context(), writer))
				Holds(t, other, "key", "")
			}
			for _, mark := range marks {
				writer, other := both()
				require.NoError(t, mark(writer))
				Serves(t, other, "key", Value("new"), "v", cached.Stale)
			}
			writer, other := both()
			pass(time.Second)
			Serves(t, writer, "key", Failure(cached.ErrNotFound), "v", cached.Stale)
			pass(0)
			Holds(t, other, "key", "")
		}
	})
}

func TestLoadOfOneVersionNeverUndoesAWriteOfAnother(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		for _, want := range []string{"", "set"} {
			old, next := versions(t, opts)
			origin := NewOrigin(t)
			Set(t, old, "key", "removed")
			call := Ask(t.Context(), next, "key", origin.Produce)
			load := origin.Next()
			require.NoError(t, old.Unset(t.Context(), "key"))
			if want != "" {
				Set(t, old, "key", want)
			}
			load.Return("new")
			call.Returns(t, "new", cached.Loaded)
			pass(time.Minute)
			Holds(t, old, "key", want)
		}
	})
}

func TestNotFoundThatTheServerRefusesStillReachesTheOtherVersion(t *testing.T) {
	onServers(t, func(t *testing.T, spy *Spy, opts cached.Options) {
		old, next := versions(t, opts)
		Set(t, old, "key", "deleted")
		spy.Fail(ErrBackend, OpSet, OpSwap, OpDelete)
		Ask(t.Context(), next, "key", Failure(cached.ErrNotFound)).Ends(t, cached.ErrNotFound)
		pass(time.Second)
		spy.Fail(nil, OpSet, OpSwap, OpDelete)
		pass(time.Minute)
		Holds(t, old, "key", "")
	})
}

func TestLoadThatEndsAFailedRemovalKeepsNoOtherVersion(t *testing.T) {
	onServers(t, func(t *testing.T, spy *Spy, opts cached.Options) {
		old, next := versions(t, opts)
		Set(t, old, "key", "removed")
		spy.Fail(ErrBackend, OpDelete)
		require.Error(t, next.Unset(t.Context(), "key"))
		Serves(t, next, "key", Value("new"), "new", cached.Loaded)
		Holds(t, old, "key", "")
	})
}

func TestClaimOfACanaryWhoseQueryFailsLeavesTheEntry(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		opts := cached.Options{Backend: spy, Lease: time.Second, Expire: time.Hour}
		old, canary := Open[priced](t, "p", opts), Open[taxed](t, "p", opts)
		require.NoError(t, old.Set(t.Context(), "key", priced{500}))
		stored := spy.Raw("p:key")
		_, err := canary.GetOrElse(t.Context(), "key", func(context.Context) (taxed, error) {
			time.Sleep(2 * time.Second)
			assert.Equal(t, priced{500}, get(t, old))
			return taxed{}, ErrOrigin
		})
		require.ErrorIs(t, err, ErrOrigin)
		assert.Equal(t, stored, spy.Raw("p:key"))
		pass(time.Hour)
		assert.Empty(t, spy.Raw("p:key"))
	})
}

func TestEachVersionHasItsOwnLease(t *testing.T) {
	for _, first := range []int{0, 1} {
		spied(t, func(t *testing.T, spy *Spy) {
			old, next := versions(t, production(spy))
			holder, other, start := []*Cache{old, next}[first], []*Cache{next, old}[first], time.Now()
			held := parked(t, Ask(t.Context(), holder, "key", taking(3*time.Second)))
			Serves(t, other, "key", taking(3*time.Second), "v", cached.Loaded)
			held.Returns(t, "v", cached.Loaded)
			assert.Equal(t, 3*time.Second, time.Since(start))
			for _, c := range []*Cache{old, next} {
				assert.Equal(t, cached.EntryFresh, must(c.Inspect(t.Context(), "key")).State)
			}
		})
	}
}

func TestEachCodecHasItsOwnLease(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		opts := production(spy)
		inJSON := New(t, opts)
		opts.Codec = cbor.Codec
		inCBOR := Open[string](t, inJSON.Name(), opts)
		for key, order := range map[string][2]*Cache{"a": {inJSON, inCBOR}, "b": {inCBOR, inJSON}} {
			first := Ask(t.Context(), order[0], key, taking(3*time.Second))
			pass(100 * time.Millisecond)
			Ask(t.Context(), order[1], key, taking(3*time.Second)).Ends(t, nil)
			first.Ends(t, nil)
		}
	})
}

func TestGoldenVariantsAreWrittenAndReadAndDroppedOnceUnused(t *testing.T) {
	const golden = `{"b":946684801000,"w":946684800000,` +
		`"o":"eyJiIjoxLCJ3Ijo5NDY2ODQ4MDAwMDAsInYiOiIyIiwiZiI6OTQ2Njg0ODAxMDAwLCJlIjoibmV4dCJ9","d":"old"}`
	spied(t, func(t *testing.T, spy *Spy) {
		old, next := versions(t, cached.Options{Backend: spy, FreshFor: time.Second})
		Set(t, old, "key", "old")
		Serves(t, next, "key", Value("next"), "next", cached.Loaded)
		assert.Equal(t, golden, spy.Raw(old.Name()+":key"))
		spy.Plant(old.Name()+":planted", golden)
		Holds(t, old, "planted", "old")
		Holds(t, next, "planted", "next")

		pass(2 * time.Hour)
		Serves(t, next, "key", Value("alone"), "next", cached.Stale)
		pass(0)
		assert.True(t, strings.HasSuffix(spy.Raw(old.Name()+":key"), `"e":"alone"}`))
		assert.NotContains(t, spy.Raw(old.Name()+":key"), `"o"`)
	})
}
