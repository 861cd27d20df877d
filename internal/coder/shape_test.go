package coder_test

import (
	"encoding/json"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached/codec"
	"github.com/cached/cached/codec/cbor"
)

type (
	Price struct{ Price int }
	Taxed struct{ Price, Tax int }
	Cents struct{ Cents int }
)

func readAs[R, W any](t *testing.T, c codec.Codec, written W) (got R, fits bool) {
	t.Helper()
	writer := quiet[W](t, c)
	data, err := writer.Encode(written)
	require.NoError(t, err)
	fits, err = quiet[R](t, c).Decode(data, writer.Shape(), &got)
	require.NoError(t, err)
	return got, fits
}

func misses[R, W any](t *testing.T, on codecs, written W) {
	t.Helper()
	for name, c := range on {
		got, fits := readAs[R](t, c, written)
		assert.False(t, fits, name)
		assert.Zero(t, got, name)
	}
}

func hits[R, W any](t *testing.T, on codecs, written W, want R) {
	t.Helper()
	for name, c := range on {
		got, fits := readAs[R](t, c, written)
		assert.True(t, fits, name)
		assert.Equal(t, want, got, name)
	}
}

func TestAddedOrRenamedFieldIsAMissAtAnyDepth(t *testing.T) {
	for _, on := range []codecs{all, gobs} {
		misses[Taxed](t, on, Price{500})
		misses[Cents](t, on, Price{500})
		misses[box[*Taxed]](t, on, box[*Price]{1, &Price{500}})
		misses[[]Taxed](t, on, []Price{{500}})
		misses[map[int][1]Taxed](t, on, map[int][1]Price{1: {{500}}})
		misses[struct{ Taxed }](t, on, struct{ Price }{Price{500}})
		misses[struct{ *Taxed }](t, on, Price{500})
	}
}

func TestReaderWithFewerFieldsHits(t *testing.T) {
	for _, on := range []codecs{all, gobs} {
		hits(t, on, Taxed{500, 50}, Price{500})
		hits(t, on, map[string][]*Taxed{"a": {{500, 50}}}, map[string][]*Price{"a": {{500}}})
	}
	hits(t, all, Taxed{}, Price{})
	hits(t, all, Taxed{500, 50}, map[string]int{"Price": 500, "Tax": 50})
}

func TestFieldThatMayBeAbsentIsNoMiss(t *testing.T) {
	type optional struct {
		Price int
		Tax   int       `json:",omitempty"`
		Since time.Time `json:",omitzero"`
		Local int       `json:"-"`
	}
	hits(t, all, Price{500}, optional{Price: 500})
	hits(t, all, box[*Price]{ID: 1}, box[*Taxed]{ID: 1})
	hits(t, all, []Price{}, []Taxed{})

	misses[struct {
		Price int
		Tax   *int
	}](t, all, Price{500})
	misses[struct {
		Price int
		Tax   Cents `json:",omitempty"` // It does not omit a struct.
	}](t, all, Price{500})
}

func TestRenamedFieldUnderOmitzeroIsAMiss(t *testing.T) {
	type order[T any] struct {
		ID    int
		Total T `json:",omitzero"`
	}
	misses[order[Cents]](t, known, order[Price]{1, Price{500}})
	misses[*box[map[int][]*order[Cents]]](t, known, &box[map[int][]*order[Price]]{1, map[int][]*order[Price]{7: {nil, {1, Price{500}}}}})
	hits(t, known, order[Price]{ID: 1}, order[Cents]{ID: 1})
	hits(t, known, order[Taxed]{1, Taxed{Tax: 50}}, order[Price]{ID: 1})
}

func TestAddedFieldIsAMissBesideAMapWithStructKeys(t *testing.T) {
	misses[map[Left]Taxed](t, cbors, map[Left]Price{{1, 2}: {500}})
	misses[map[Taxed]int](t, cbors, map[Price]int{{500}: 1})
	hits(t, cbors, map[Left]Taxed{{1, 2}: {500, 50}}, map[Left]Price{{1, 2}: {500}})
}

func TestRecursiveTypesAreCheckedAllTheWayDown(t *testing.T) {
	type before struct {
		Tax  int `json:",omitempty"`
		Next *before
	}
	type after struct {
		Tax  int
		Next *after
	}
	hits(t, all, before{1, &before{Tax: 2}}, after{1, &after{Tax: 2}})
	misses[after](t, all, before{1, &before{2, &before{}}})
	type tree map[string][]tree
	assert.Empty(t, quiet[tree](t, codec.JSON).Shape())
}

func TestNamesMatchInAnyCaseAsTheDecoderHasIt(t *testing.T) {
	type lower struct {
		Price int `json:"price"`
	}
	hits(t, all, Price{500}, lower{500})
	misses[struct {
		Price int
		Other int `json:"price"`
	}](t, all, Price{0})
}

func TestFieldOfAnotherTypeHitsOnlyIfItsValueIsWhole(t *testing.T) {
	hits(t, all, box[int32]{1, 5}, box[int64]{1, 5})
	hits(t, all, box[int]{1, 5_000_000}, box[float64]{1, 5e6})
	hits(t, all, box[int]{1, 5}, box[*int]{1, new(5)})
	misses[box[string]](t, all, box[int]{1, 5})
	misses[box[int8]](t, all, box[int]{1, 500})
	misses[box[int]](t, all, box[*int]{ID: 1})
	misses[box[float32]](t, all, box[float64]{1, 0.123456789012})
	misses[box[float64]](t, all, box[int64]{1, 1<<53 + 1})
	misses[box[any]](t, jsons, box[int64]{1, 1<<53 + 1})
	misses[box[[3]int]](t, all, box[[2]int]{1, [2]int{1, 2}})
	misses[int](t, all, Price{500})
}

// private marshals a T that reflection cannot see.
type private[T any] struct{ value T }

func (p private[T]) MarshalJSON() ([]byte, error)     { return json.Marshal(p.value) }
func (p *private[T]) UnmarshalJSON(data []byte) error { return json.Unmarshal(data, &p.value) }

func TestOwnMarshallersAreCheckedByWhatTheyWrite(t *testing.T) {
	misses[private[Taxed]](t, jsons, private[Price]{Price{500}})
	hits(t, jsons, private[Taxed]{Taxed{500, 50}}, private[Price]{Price{500}})
	hits(t, jsons, Price{500}, private[Price]{Price{500}})
}

func TestCBORsNumberedAndPositionalFields(t *testing.T) {
	on := codecs{"cbor": cbor.Codec}
	type one struct {
		Cents int `cbor:"1,keyasint"`
	}
	type two struct {
		Price int `cbor:"1,keyasint"`
		Tax   int `cbor:"2,keyasint"`
	}
	misses[two](t, on, one{500})
	hits(t, on, two{500, 50}, one{500})

	type pair struct {
		_          struct{} `cbor:",toarray"`
		Price, Tax int
	}
	type swapped struct {
		_          struct{} `cbor:",toarray"`
		Tax, Price int
	}
	type triple struct {
		_               struct{} `cbor:",toarray"`
		Price, Tax, Tip int
	}
	value := pair{Price: 500, Tax: 50}
	misses[swapped](t, on, value)
	misses[triple](t, on, value)
	hits(t, on, box[pair]{1, value}, struct{ Value pair }{value})
	assert.Regexp(t, `^[A-Za-z0-9_-]{16}$`, quiet[pair](t, cbor.Codec).Shape())
}

func TestDataWithoutAShapeIsDecodedAsItIs(t *testing.T) {
	k := quiet[Taxed](t, codec.JSON)
	var got Taxed
	fits, err := k.Decode([]byte(`{"Price":500}`), "", &got)
	require.NoError(t, err)
	assert.True(t, fits)
	assert.Equal(t, Taxed{Price: 500}, got)
	for _, shape := range []string{"", k.Shape()} {
		_, err = k.Decode([]byte(`[]`), shape, new(Taxed))
		require.Error(t, err)
	}
}

func TestShapeDependsOnTheEncodingAlone(t *testing.T) {
	type reordered struct {
		Levy  int `json:"Tax"`
		Price int
		cache string //nolint:unused // It must not count.
	}
	type list []reordered
	assert.Equal(t, "dpJfnxLGN1", quiet[Taxed](t, codec.JSON).Shape(), "shapes are stored")
	assert.Equal(t, "PXUVbCnXFA", quiet[box[[]time.Time]](t, codec.JSON).Shape(), "shapes are stored")
	for name, c := range known {
		assert.Equal(t, quiet[[]Taxed](t, codec.JSON).Shape(), quiet[list](t, c).Shape(), name)
	}
	for name, c := range all {
		assert.Empty(t, quiet[string](t, c).Shape()+quiet[any](t, c).Shape()+quiet[map[string][]int](t, c).Shape()+quiet[time.Time](t, c).Shape(), name)
	}
}
