package coder_test

import (
	"encoding/json"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/cached/cached/codec"
)

type (
	extended struct {
		Price int
		*Cents
	}
	Discount struct {
		Percent int `json:",omitempty"`
	}
	// family links each child to its parent as it is decoded.
	family struct {
		Children []*family
		Parent   *family `json:",omitempty"`
		*Cents
	}
)

func (f *family) UnmarshalJSON(data []byte) error {
	type fields family
	err := json.Unmarshal(data, (*fields)(f))
	for _, child := range f.Children {
		child.Parent = f
	}
	return err
}

func (f *family) MarshalJSON() ([]byte, error) {
	return json.Marshal(object{"Children": f.Children, "Cents": f.Cents.Cents})
}

func TestAddedEmbeddedPointerIsAMissAtAnyDepth(t *testing.T) {
	for _, on := range []codecs{all, gobs} {
		misses[extended](t, on, Price{500})
		misses[[]*extended](t, on, []Price{{500}})
		misses[map[string]box[extended]](t, on, map[string]box[Price]{"a": {1, Price{500}}})
		misses[struct {
			Price int
			*Discount
		}](t, on, Price{500})
	}
	type Outer extended
	misses[struct{ *Outer }](t, all, Price{500})
	misses[map[extended]int](t, cbors, map[Price]int{{500}: 1})
	misses[private[extended]](t, jsons, private[Price]{Price{500}})
	misses[wrapped[extended]](t, ourJSONs, box[Price]{1, Price{500}})
}

func TestEmbeddedPointerThatTheEntryFillsOrNeedsNotIsNoMiss(t *testing.T) {
	hits(t, all, extended{Price: 500}, extended{Price: 500})
	hits(t, all, extended{Price: 500}, Price{500})
	hits(t, all, struct{ Price, Cents, Tax int }{500, 5, 50}, extended{500, &Cents{5}})
	hits(t, all, box[*Price]{ID: 1}, box[*extended]{ID: 1})
	type optional struct {
		Price  int
		*Cents `json:",omitempty"`
	}
	hits(t, known, Price{500}, optional{Price: 500})
	type order struct {
		Price int
		Last  extended `json:",omitzero"`
	}
	hits(t, known, Price{500}, order{Price: 500})

	type tree struct {
		Children []tree
		Cents    int
	}
	_, fits := readAs[family](t, codec.JSON, tree{[]tree{{Cents: 2}}, 1})
	assert.True(t, fits)
}
