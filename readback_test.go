package cached_test

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	"github.com/cached/cached/codec"
	"github.com/cached/cached/codec/cbor"
	. "github.com/cached/cached/internal/cachetest"
	"github.com/cached/cached/memory"
)

type account struct {
	Name string
	Hash string `json:"-"`
	Salt string `json:"-"`
}

// checkSameHits checks that the instance which made value serves what another reads.
func checkSameHits[V any](t *testing.T, with codec.Codec, value V) {
	for _, opts := range []cached.Options{{}, {Copy: true}, {Lease: time.Second}, {CompressAbove: 1}, {Tags: []string{"tag"}}} {
		spied(t, func(t *testing.T, spy *Spy) {
			var logs Logs
			opts.Backend, opts.Codec, opts.Logger = spy, with, logs.Logger()
			reader, ctx := Open[V](t, "kittens", opts), t.Context()
			opts.Near, opts.StandbyFor = near, time.Hour
			writer := Open[V](t, "kittens", opts)
			synctest.Wait()
			keys := []string{"load", "set"}
			must(writer.GetOrElse(ctx, "load", Value(value)))
			require.NoError(t, writer.Set(ctx, "set", value))
			want := must(reader.GetMany(ctx, keys))
			require.Len(t, want, 2)

			spy.Fail(assert.AnError) // Only its own copies are left.
			assert.Equal(t, want, must(writer.GetMany(ctx, keys)))
			must(writer.GetOrElse(ctx, "key", Value(value)))
			assert.Equal(t, want["load"], get(t, writer), "a result that the server never got")
		})
	}
}

type cloningAccount account

func (a cloningAccount) Clone() cloningAccount { return a }

func TestEveryInstanceServesTheSameValue(t *testing.T) {
	type sparse struct {
		Toys []string `json:",omitempty"`
	}
	for _, with := range codecs {
		checkSameHits(t, with, account{Name: "Tom", Hash: "x"})
		checkSameHits(t, with, cloningAccount{Name: "Tom", Hash: "x"})
		checkSameHits(t, with, map[string]any{"age": 1})
		checkSameHits(t, with, &kitten{"Tom", "purrs"})
		checkSameHits(t, with, sparse{[]string{}})
		checkSameHits(t, with, time.Date(2030, 1, 2, 3, 4, 5, 6, time.FixedZone("Sawrey", 5400)))
	}
	checkSameHits(t, codec.Raw, []byte(nil))
}

func TestEachFieldThatIsLeftOutIsLoggedOnce(t *testing.T) {
	for _, opts := range []cached.Options{{Backend: NewSpy(t), Near: near}, {URL: "memory://", Copy: true}} {
		var logs Logs
		opts.Logger = logs.Logger()
		c := Open[account](t, "kittens", opts)
		for _, value := range []account{{Hash: "hunter2"}, {Hash: "hunter2", Salt: "hunter2"}, {Salt: "hunter2"}} {
			require.NoError(t, c.Set(t.Context(), "key", value))
			assert.Zero(t, get(t, c))
		}
		assert.Equal(t, []int{1, 1, 0}, []int{logs.Count("account.Hash"), logs.Count("account.Salt"), logs.Count("hunter2")})
	}
}

func TestTimeThatCannotBeReadBackFailsNoLoad(t *testing.T) {
	far := time.Date(10_000, 1, 1, 0, 0, 0, 0, time.UTC)
	for _, with := range codecs {
		for _, opts := range []cached.Options{{Backend: NewSpy(t)}, {Backend: NewSpy(t), Copy: true}, {URL: "memory://", Copy: true}} {
			var logs Logs
			opts.Codec, opts.Logger = with, logs.Logger()
			c := Open[time.Time](t, "kittens", opts)
			assert.Equal(t, far, must(c.GetOrElse(t.Context(), "key", Value(far))))
			assert.Empty(t, must(c.GetMany(t.Context(), []string{"key"})))
			assert.EqualValues(t, 1, c.Stats().RefusedValues)
			require.Error(t, c.Set(t.Context(), "key", far))
		}
	}
}

// This and the next test are in docs/testing.md.

func throughServer[V any](ctx context.Context, with codec.Codec, value V) (got V, err error) {
	store, err := memory.New(memory.Options{})
	if err != nil {
		return got, err
	}
	defer store.Close()
	type server struct{ *memory.Backend } // A cache encodes for any other type than memory's own.
	c, err := cached.New[V]("test", cached.Options{Backend: server{store}, Codec: with})
	if err != nil {
		return got, err
	}
	defer c.Close()
	if err := c.Set(ctx, "key", value); err != nil {
		return got, err
	}
	got, _, err = c.Get(ctx, "key")
	return got, err
}

func TestKittenSurvivesAServer(t *testing.T) {
	tom := kitten{Name: "Tom"}
	got, err := throughServer(t.Context(), codec.JSON, tom)
	require.NoError(t, err)
	require.Equal(t, tom, got)
}

func TestTheManualsCheckFailsOnAValueThatDoesNotSurvive(t *testing.T) {
	_, err := throughServer(t.Context(), codec.JSON, kitten{secret: "purrs"})
	require.ErrorContains(t, err, "would come back empty")
	_, err = throughServer(t.Context(), cbor.Codec, &cloner{secret: "purrs"})
	require.ErrorContains(t, err, "would come back empty", "Clone does not hide it")
	assert.NotEqual(t, any(1), must(throughServer[any](t.Context(), codec.JSON, 1)))
}
