package coder_test

import (
	"encoding/json"
	"sync/atomic"
	"testing"

	"github.com/cached/cached/codec"
	"github.com/cached/cached/codec/fastjson"
)

// The types here are written by a method.
type (
	// annotated hides Secret, and adds a field.
	annotated[T any] struct {
		Value  T
		Secret money
	}
	// counted adds a field that differs each time, as an age does.
	counted struct{ Value any }
	// euros holds cents.
	euros int
	slug  struct{ text string }
)

var writes atomic.Int64

func (a annotated[T]) MarshalJSON() ([]byte, error) {
	return json.Marshal(object{"Value": a.Value, "Kind": "note"})
}

func (c counted) MarshalJSON() ([]byte, error) {
	return json.Marshal(object{"Value": c.Value, "Writes": writes.Add(1)})
}

func (e euros) MarshalJSON() ([]byte, error) { return json.Marshal(int(e) / 100) }

func (s slug) MarshalText() ([]byte, error)     { return []byte(s.text), nil }
func (s *slug) UnmarshalText(text []byte) error { s.text = string(text); return nil }

var ourJSONs = codecs{"json": codec.JSON, "fastjson": fastjson.Codec}

func TestWhatIsLostBehindMarshalJSONAloneIsNoticed(t *testing.T) {
	refused(t, ourJSONs, annotated[money]{Value: money{500}})
	refused(t, ourJSONs, annotated[[]*money]{Value: []*money{{500}}})
	refused(t, ourJSONs, annotated[any]{Value: int64(1<<53 + 1)})
	refused(t, ourJSONs, euros(12345))
}

func TestWhatMarshalJSONAloneAddsIsNoLoss(t *testing.T) {
	kept(t, ourJSONs, annotated[int]{Value: 1})
	comesBack(t, ourJSONs, counted{Taxed{500, 50}}, counted{object{"Price": 500.0, "Tax": 50.0}})
}

func TestInvalidUTF8BehindAMethodIsRefused(t *testing.T) {
	refused(t, ourJSONs, []slug{{"caf\xe9"}})
	refused(t, ourJSONs, map[slug]int{{"caf\xe9"}: 1})
	refused(t, ourJSONs, private[string]{"caf\xe9"})
	kept(t, ourJSONs, []slug{{"caf\uFFFD"}, {`caf\ufffd`}})
	kept(t, ourJSONs, json.RawMessage(`"caf\ufffd"`))
}
