package layout

import (
	"encoding"
	"encoding/json"
	"reflect"
	"slices"
	"strings"
	"time"
)

// Time is the type of time.Time, which every codec is trusted with.
var Time = reflect.TypeFor[time.Time]()

var (
	jsonOut   = reflect.TypeFor[json.Marshaler]()
	textOut   = reflect.TypeFor[encoding.TextMarshaler]()
	binaryOut = reflect.TypeFor[encoding.BinaryMarshaler]()
	cborOut   = reflect.TypeFor[interface{ MarshalCBOR() ([]byte, error) }]()
	gobOut    = reflect.TypeFor[interface{ GobEncode() ([]byte, error) }]()

	jsonIn   = reflect.TypeFor[json.Unmarshaler]()
	textIn   = reflect.TypeFor[encoding.TextUnmarshaler]()
	binaryIn = reflect.TypeFor[encoding.BinaryUnmarshaler]()
	cborIn   = reflect.TypeFor[interface{ UnmarshalCBOR([]byte) error }]()

	marshalers = [formats][]reflect.Type{
		JSON:    {jsonOut, textOut},
		CBOR:    {cborOut, binaryOut},
		Unknown: {jsonOut, textOut, cborOut, binaryOut, gobOut},
	}
	unmarshalers = [formats][]reflect.Type{
		JSON: {jsonIn, textIn},
		CBOR: {cborIn, binaryIn},
	}
)

// Marshals reports whether t or *t has a method that writes it in this format.
func (f Format) Marshals(t reflect.Type) bool { return f.has(marshalers[f], reflect.PointerTo(t)) }

// MarshalsByValue is Marshals for a value whose address the codec cannot take.
func (f Format) MarshalsByValue(t reflect.Type) bool {
	return f.Marshals(t) && (f != JSON || f.has(marshalers[f], t))
}

// Unmarshals reports whether *t has a method that reads it from this format.
func (f Format) Unmarshals(t reflect.Type) bool { return f.has(unmarshalers[f], reflect.PointerTo(t)) }

func (f Format) has(methods []reflect.Type, t reflect.Type) bool {
	return slices.ContainsFunc(methods, t.Implements) || f == CBOR && isBigInt(t)
}

// standard lists the roots of the standard packages whose structs marshal themselves.
var standard = []string{"crypto", "log", "math", "net", "regexp", "time"}

// Standard reports whether t is of those packages.
// Its encoding never changes, while its fields may with any Go release.
func Standard(t reflect.Type) bool {
	root, _, _ := strings.Cut(t.PkgPath(), "/")
	return slices.Contains(standard, root)
}

// isBigInt goes by name, because naming the type would link all of math/big into every program.
func isBigInt(t reflect.Type) bool {
	return t.Kind() == reflect.Pointer && t.Elem().PkgPath() == "math/big" && t.Elem().Name() == "Int"
}
