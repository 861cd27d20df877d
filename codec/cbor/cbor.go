// Package cbor is a compact binary codec (RFC 8949), on github.com/fxamacker/cbor.
// It honours cbor struct tags, and json tags where there are none. A type can marshal
// itself with MarshalBinary or MarshalCBOR, but not with MarshalJSON or MarshalText.
// The Node.js cached package cannot read its entries.
package cbor

import (
	"errors"
	"fmt"
	"math"
	"reflect"

	"github.com/fxamacker/cbor/v2"

	"github.com/cached/cached/codec"
	"github.com/cached/cached/internal/coder/check"
	"github.com/cached/cached/internal/coder/layout"
)

// Codec is the CBOR codec. Its Marshal refuses a value that contains itself or would come back empty.
// Inside an interface, a map whose keys are all strings is decoded as a map[string]any.
var Codec codec.Codec = checkedCodec{}

var (
	// The library's default would cut times to whole seconds.
	encoder = must(cbor.EncOptions{Time: cbor.TimeRFC3339Nano, TimeTag: cbor.EncTagRequired}.EncMode())
	// Its default limits would refuse to read what it writes. An entry's size bounds the work.
	decoder = must(cbor.DecOptions{
		UTF8:             cbor.UTF8DecodeInvalid,
		MaxNestedLevels:  10_000,
		MaxArrayElements: math.MaxInt32,
		MaxMapPairs:      math.MaxInt32,
	}.DecMode())

	checker = check.New(layout.CBOR, cborCodec{})
)

// checkedCodec guards the library, which overflows the stack on a cycle.
type checkedCodec struct{ cborCodec }

func (c checkedCodec) Marshal(v any) ([]byte, error) {
	if _, err := checker.Inspect(v); err != nil {
		return nil, err
	}
	return c.cborCodec.Marshal(v)
}

// Unchecked is for a cache, which makes the same checks itself.
func (c checkedCodec) Unchecked() codec.Codec { return c.cborCodec }

type cborCodec struct{}

func (cborCodec) Name() string { return "cbor" }

func (cborCodec) Marshal(v any) ([]byte, error) {
	data, err := encoder.Marshal(v)
	if unsupported, ok := errors.AsType[*cbor.UnsupportedValueError](err); ok {
		return nil, fmt.Errorf("%w: %w", check.ErrAltered, unsupported)
	}
	return data, err
}

func (cborCodec) Unmarshal(data []byte, v any) error {
	if err := decoder.Unmarshal(data, v); err != nil {
		return err
	}
	nameKeysIn(reflect.ValueOf(v).Elem())
	return nil
}

func must[T any](mode T, err error) T {
	if err != nil {
		panic(err)
	}
	return mode
}
