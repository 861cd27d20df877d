// Package cbor is a compact binary codec (RFC 8949), on github.com/fxamacker/cbor.
// It honours cbor struct tags, and json tags where there are none.
// The Node.js cached package cannot read its entries.
package cbor

import (
	"math"

	"github.com/fxamacker/cbor/v2"

	"github.com/cached/cached/codec"
)

// Codec is the CBOR codec.
var Codec codec.Codec = cborCodec{
	// The library's default would cut times to whole seconds.
	EncMode: must(cbor.EncOptions{Time: cbor.TimeRFC3339Nano, TimeTag: cbor.EncTagRequired}.EncMode()),
	// Its default limits would refuse to read what it writes. An entry's size bounds the work.
	DecMode: must(cbor.DecOptions{
		UTF8:             cbor.UTF8DecodeInvalid,
		MaxNestedLevels:  10_000,
		MaxArrayElements: math.MaxInt32,
		MaxMapPairs:      math.MaxInt32,
	}.DecMode()),
}

type cborCodec struct {
	cbor.EncMode
	cbor.DecMode
}

func (cborCodec) Name() string { return "cbor" }

func must[T any](mode T, err error) T {
	if err != nil {
		panic(err)
	}
	return mode
}
