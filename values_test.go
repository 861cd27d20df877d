package cached_test

import (
	"context"
	"math"
	"strings"
	"testing"
	"testing/synctest"
	"time"
	"unsafe"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	"github.com/cached/cached/codec"
	"github.com/cached/cached/codec/cbor"
	"github.com/cached/cached/codec/fastjson"
	. "github.com/cached/cached/internal/cachetest"
	"github.com/cached/cached/memory"
)

var codecs = []codec.Codec{codec.JSON, fastjson.Codec, cbor.Codec}

// lend passes text to use as a string over a buffer, which it then overwrites.
func lend(text string, use func(string)) {
	buffer := []byte(text)
	use(unsafe.String(&buffer[0], len(buffer)))
	copy(buffer, strings.Repeat("#", len(buffer)))
}

func TestNothingThatOutlivesACallRefersToItsKeyOrTags(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.FreshFor = time.Second
		c, ctx := New(t, opts), t.Context()
		slowEcho := func(ctx context.Context, keys []string) (values, error) {
			time.Sleep(time.Millisecond)
			return Echo(ctx, keys)
		}
		one := func(ctx context.Context, key string) (string, error) {
			return must(slowEcho(ctx, []string{key}))[key], nil
		}
		for name, call := range map[string]func(key string, tag cached.Option){
			"set":    func(key string, tag cached.Option) { Set(t, c, key, "v-set", tag) },
			"func":   func(key string, tag cached.Option) { must(c.SetFunc(ctx, key, Value("v-func"), tag)) },
			"single": func(key string, tag cached.Option) { must(c.GetOrElse(ctx, key, Value("v-single"), tag)) },
			"batch":  func(key string, tag cached.Option) { must(c.GetManyOrElse(ctx, []string{key}, slowEcho, tag)) },
			"loader": func(key string, tag cached.Option) { must(cached.NewLoader(c, one, tag).Load(ctx, key)) },
		} {
			for range 3 { // A load, a hit that may fill a near tier, and a refresh.
				lend(name, func(key string) { lend("tag", func(tag string) { call(key, cached.Tags(tag)) }) })
				pass(600 * time.Millisecond)
				Holds(t, c, name, "v-"+name)
				Holds(t, c, strings.Repeat("#", len(name)), "")
			}
			lend("tag", func(tag string) { require.NoError(t, c.InvalidateTags(ctx, tag)) })
			Holds(t, c, name, "")
		}
	})
}

func TestEntryThatLacksAFieldIsAMissButExtraFieldsAreNot(t *testing.T) {
	type (
		before  struct{ Price int }
		added   struct{ Price, Tax int }
		renamed struct{ Cents int }
	)
	for _, codec := range codecs {
		for _, opts := range []cached.Options{{}, {Lease: time.Second, Near: near}} {
			opts.Backend, opts.Codec = NewSpy(t), codec
			old, next, other := Open[[]before](t, "p", opts), Open[[]added](t, "p", opts), Open[[]renamed](t, "p", opts)
			require.NoError(t, old.Set(t.Context(), "key", []before{{500}}))
			_, found, err := other.Get(t.Context(), "key")
			require.NoError(t, err)
			assert.False(t, found)
			assert.Equal(t, []added{{600, 50}}, must(next.GetOrElse(t.Context(), "key", Value([]added{{600, 50}}))))
			assert.Equal(t, []before{{500}}, get(t, old), "its own entry stays")
			require.NoError(t, next.Set(t.Context(), "key", []added{{700, 50}}))
			assert.Equal(t, []before{{700}}, get(t, old))
		}
	}
}

func TestEntryOfAnotherVersionIsAMissButIsStillRemoved(t *testing.T) {
	for _, codec := range codecs {
		opts := cached.Options{Backend: NewSpy(t), Codec: codec, NotFoundFor: time.Hour, FreshFor: time.Hour}
		var caches []*Cache
		for _, opts.Version = range []string{"", "1", `"2" &`} {
			caches = append(caches, Open[string](t, "kittens", opts))
		}
		for _, c := range caches {
			Serves(t, c, "key", Value("own"), "own", cached.Loaded)
			Serves(t, c, "key", Value("other"), "own", cached.Fresh)
			Ask(t.Context(), c, "absent", Failure(cached.ErrNotFound)).Ends(t, cached.ErrNotFound)
			Ask(t.Context(), c, "absent", Value("v")).Ends(t, cached.ErrNotFound)
			assert.EqualValues(t, 2, c.Stats().Loads)
		}
		Holds(t, caches[0], "key", "own")
		require.NoError(t, caches[0].Unset(t.Context(), "key"))
		Holds(t, caches[2], "key", "")
	}
}

// checkRefused checks that bad reaches its callers, is not stored, and takes good away.
func checkRefused[V any](t *testing.T, good, bad V, cause string) {
	for _, opts := range []cached.Options{{}, {Copy: true}, {Near: near}, {Lease: time.Second}, {URL: "memory://", Copy: true}} {
		spied(t, func(t *testing.T, spy *Spy) {
			var logs Logs
			if opts.Logger = logs.Logger(); opts.URL == "" {
				opts.Backend = spy
			}
			c, ctx := Open[V](t, "kittens", opts), t.Context()
			for _, write := range []func(){
				func() { require.ErrorContains(t, c.Set(ctx, "key", bad), cause) },
				func() { _, err := c.SetFunc(ctx, "key", Value(bad)); require.ErrorContains(t, err, cause) },
				func() { assert.Equal(t, good, must(c.GetOrElse(ctx, "key", Value(bad)))) },
			} {
				require.NoError(t, c.Set(ctx, "key", good, cached.FreshFor(time.Second)))
				pass(time.Second)
				write()
				synctest.Wait()
				assert.Empty(t, must(c.GetMany(ctx, []string{"key"})))
			}
			assert.Equal(t, bad, must(c.GetOrElse(ctx, "key", Value(bad))))
			assert.Empty(t, must(c.GetMany(ctx, []string{"key"})))
			assert.Contains(t, logs.String(), cause)
			assert.EqualValues(t, 4, c.Stats().RefusedValues)
		})
	}
}

func TestValueThatTheCodecWouldAlterIsReturnedButNotStored(t *testing.T) {
	type money struct{ cents int }
	checkRefused(t, money{}, money{500}, "money")
	checkRefused(t, map[string]any{"id": 1.0}, map[string]any{"id": int64(1<<53 + 1)}, "int64")
	checkRefused(t, "cafe", "caf\xe9", "UTF-8")
	checkRefused(t, 1, math.Inf(1), "float64")
}

func TestDurationsWithoutAUnitGetOneWarning(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		var logs Logs
		c := New(t, cached.Options{Backend: spy, FreshFor: 60, Timeout: 100, Expire: time.Hour, Logger: logs.Logger()})
		spy.Delay(100 * time.Microsecond)
		for range 20 {
			Serves(t, c, "key", Value("v"), "v", cached.Loaded, cached.NoStore())
		}
		assert.Contains(t, logs.String(), `"FreshFor=60ns Timeout=100ns"`)
		assert.Equal(t, []int{1, 0}, []int{logs.Count("nanoseconds"), logs.Count("is down")})
		pass(time.Second)

		Set(t, New(t, cached.Options{Logger: logs.Logger()}), "key", "v", cached.Expire(3600))
		assert.Contains(t, logs.String(), "Expire=3.6µs")
	})
}

func TestEntryFromAMapThatLacksAFieldIsAMiss(t *testing.T) {
	type taxed struct{ Price, Tax int }
	opts := cached.Options{Backend: NewSpy(t)}
	old, next := Open[any](t, "p", opts), Open[taxed](t, "p", opts)
	require.NoError(t, old.SetMany(t.Context(), map[string]any{
		"lacks": map[string]any{"Price": 500},
		"whole": map[string]any{"Price": 500, "Tax": 50},
	}))
	got, err := next.GetMany(t.Context(), []string{"lacks", "whole"})
	require.NoError(t, err)
	assert.Equal(t, map[string]taxed{"whole": {500, 50}}, got)
}

func TestVersionsThatShareAMemoryBackendMissEachOthersEntries(t *testing.T) {
	opts := cached.Options{Backend: newMemory(t, memory.Options{}), Lease: time.Second}
	plain := Open[string](t, "kittens", opts)
	opts.Version = "2"
	next := Open[string](t, "kittens", opts)
	Set(t, plain, "key", "old")
	Serves(t, next, "key", Value("new"), "new", cached.Loaded)
	Holds(t, next, "key", "new")
	Holds(t, plain, "key", "old")
	require.NoError(t, plain.Unset(t.Context(), "key"))
	Holds(t, next, "key", "")
}
