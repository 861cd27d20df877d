package codec_test

import (
	"encoding/hex"
	"encoding/json"
	"math"
	"net"
	"reflect"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/cached/cached/codec"
	"github.com/cached/cached/codec/cbor"
	"github.com/cached/cached/codec/fastjson"
	_ "github.com/cached/cached/internal/testkit/seeded"
)

type Base struct{ ID int64 }

type record struct {
	Base
	Name   string `json:"name"`
	Small  uint8  `json:"small,omitempty"`
	Score  float64
	Bytes  []byte
	List   []string
	Counts map[string]int
	Flag   *bool
}

func roundTrip[V any](t require.TestingT, c codec.Codec, value V) (got V) {
	data, err := c.Marshal(&value)
	require.NoError(t, err)
	require.NoError(t, c.Unmarshal(data, &got))
	clear(data) // A decoded value must not point into its bytes.
	return got
}

func TestFastJSONEqualsJSON(t *testing.T) {
	assert.Equal(t, codec.JSON.Name(), fastjson.Codec.Name())
	rapid.Check(t, func(t *rapid.T) {
		value := rapid.Make[record]().Draw(t, "value")
		require.Equal(t, roundTrip(t, codec.JSON, value), roundTrip(t, fastjson.Codec, value))
		require.Equal(t, roundTrip[any](t, codec.JSON, value), roundTrip[any](t, fastjson.Codec, value))
	})
}

func TestFastJSONRefusesWhatJSONRefuses(t *testing.T) {
	for _, data := range []string{
		"", "{", `{"name":1}`, `{"small":256}`, `{"ID":1.5}`, `{} {}`, `[]`, `{"name":"a",}`, "nul",
	} {
		require.Error(t, codec.JSON.Unmarshal([]byte(data), &record{}), data)
		assert.Error(t, fastjson.Codec.Unmarshal([]byte(data), &record{}), data)
	}
}

func TestFastJSONReadsEveryFloat32AsJSONDoes(t *testing.T) {
	type ratio float32
	// The last one is rounded wrongly on the way through a float64.
	for _, f := range []float32{math.MaxFloat32, -math.MaxFloat32, math.SmallestNonzeroFloat32, 7.038531e-26} {
		assert.Equal(t, math.Float32bits(f), math.Float32bits(roundTrip(t, fastjson.Codec, f)))
		nested := map[string][]struct{ Ratio *ratio }{"a": {{new(ratio(f))}}}
		assert.Equal(t, nested, roundTrip(t, fastjson.Codec, nested))
	}
	require.Error(t, fastjson.Codec.Unmarshal([]byte("1e39"), new(float32)))
}

func TestCBORDecodesObjectsInAnInterfaceAsJSONDoes(t *testing.T) {
	object := map[string]any{"a": map[string]any{"b": []any{map[string]any{}}}}
	assert.Equal(t, object, roundTrip(t, cbor.Codec, object))
	assert.Equal(t, any(object), roundTrip[any](t, cbor.Codec, object))
	type holder struct {
		Extra any
		More  map[int][]*holder
	}
	nested := holder{object, map[int][]*holder{1: {{Extra: object}, nil}}}
	assert.Equal(t, nested, roundTrip(t, cbor.Codec, nested))
	mixed := []any{object, map[any]any{uint64(1): object, "a": object, nil: true}}
	assert.Equal(t, mixed, roundTrip(t, cbor.Codec, mixed))
}

type level int

func (level) MarshalText() ([]byte, error) { return []byte("high"), nil }

func TestCBORBytesAreThoseOfEarlierReleases(t *testing.T) {
	type stored struct {
		Level level
		At    time.Time
		IP    net.IP
		Raw   json.RawMessage
		Extra any
	}
	value := stored{
		3, time.Date(2030, 1, 2, 3, 4, 5, 6, time.UTC), net.IP{192, 0, 2, 1},
		json.RawMessage("{}"), map[any]any{uint64(1): "a"},
	}
	released, err := hex.DecodeString("a5654c6576656c03624174c0781e323033302d30312d30325430333a30343a30352e3030303030303030365a" +
		"62495044c000020163526177427b7d654578747261a1016161")
	require.NoError(t, err)
	data, err := cbor.Codec.Marshal(&value)
	require.NoError(t, err)
	assert.Equal(t, released, data)
	var got stored
	require.NoError(t, cbor.Codec.Unmarshal(released, &got))
	assert.Equal(t, value, got)
}

func TestCBORRefusesACycleWithoutACache(t *testing.T) {
	type node struct{ Parent *node }
	loop := &node{}
	loop.Parent = loop
	for _, value := range []any{loop, *loop, &loop} {
		_, err := cbor.Codec.Marshal(value)
		require.ErrorContains(t, err, "contains itself")
	}
}

func TestCBORRoundTrips(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		value := rapid.Make[record]().Draw(t, "value")
		require.Equal(t, value, roundTrip(t, cbor.Codec, value))
	})
	moment := time.Date(2030, 1, 2, 3, 4, 5, 6, time.UTC)
	assert.True(t, moment.Equal(roundTrip(t, cbor.Codec, moment)))
	assert.Len(t, roundTrip(t, cbor.Codec, make([]int, 200_000)), 200_000)
	assert.Equal(t, "\xff", roundTrip(t, cbor.Codec, "\xff"))
}

func TestRawTakesStringsAndBytes(t *testing.T) {
	assert.Equal(t, "\xff\n", roundTrip(t, codec.Raw, "\xff\n"))
	for _, value := range []any{new([]byte("a")), new(json.RawMessage("a"))} {
		data, err := codec.Raw.Marshal(value)
		require.NoError(t, err)
		got := reflect.New(reflect.TypeOf(value).Elem()).Interface()
		data = append([]byte{}, data...)
		require.NoError(t, codec.Raw.Unmarshal(data, got))
		clear(data)
		assert.Equal(t, value, got)
	}
	_, err := codec.Raw.Marshal(new(5))
	require.ErrorContains(t, err, "not *int")
	require.ErrorContains(t, codec.Raw.Unmarshal(nil, new(5)), "not *int")
}
