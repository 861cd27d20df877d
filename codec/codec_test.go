package codec_test

import (
	"encoding/json"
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
	for _, data := range []string{"", "{", `{"name":1}`, `{"small":256}`, `{"ID":1.5}`, `{} {}`, `[]`, `{"name":"a",}`, "nul"} {
		require.Error(t, codec.JSON.Unmarshal([]byte(data), &record{}), data)
		assert.Error(t, fastjson.Codec.Unmarshal([]byte(data), &record{}), data)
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
