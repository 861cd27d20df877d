package coder_test

import (
	"encoding/json"
	"fmt"
	"math"
	"math/big"
	"reflect"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/cached/cached/codec"
	"github.com/cached/cached/internal/coder"
	_ "github.com/cached/cached/internal/testkit/seeded"
)

// The law's one exception is a struct that loses some fields, and that comes with a warning.
func TestEveryValueComesBackEqualOrIsRefused(t *testing.T) {
	for _, on := range []codecs{all, gobs, {"raw": codec.Raw}} {
		for name, c := range on {
			t.Run(name, func(t *testing.T) {
				stored, refusals := 0, 0
				rapid.Check(t, func(t *rapid.T) {
					for range 10 {
						value := reflect.New(drawType(t, 3, false))
						fill(t, value.Elem(), 3)
						var log warnings
						data, err := newTyped[any](c, log.add).Coder.Encode(value.Interface())
						if err != nil {
							refusals++
							continue
						}
						got := reflect.New(value.Type().Elem())
						require.NoError(t, c.Unmarshal(data, got.Interface()), "%v from %q", got.Type(), data)
						if log == nil {
							stored++
							if coder.New(value.Type().Elem(), c, nil).Exact(value.Interface()) && !hasNaN(value) {
								require.Equal(t, value.Interface(), got.Interface(), "it was said to be exact")
							}
							require.Equal(t, meaning(value, false), meaning(got, false), "%v from %q", got.Type(), data)
						}
					}
				})
				t.Logf("%d stored, %d refused", stored, refusals)
				require.Positive(t, stored)
				require.Positive(t, refusals)
			})
		}
	}
}

func hasNaN(v reflect.Value) bool { return strings.Contains(fmt.Sprint(meaning(v, false)), "NaN") }

// A check that refused everything would obey the law too.
func TestValueThatComesBackIdenticalIsNeverRefused(t *testing.T) {
	for name, c := range all {
		t.Run(name, func(t *testing.T) {
			rapid.Check(t, func(t *rapid.T) {
				for range 10 {
					value := reflect.New(drawType(t, 3, false))
					fill(t, value.Elem(), 3)
					got := reflect.New(value.Type().Elem())
					data, err := c.Marshal(value.Interface())
					if err != nil || c.Unmarshal(data, got.Interface()) != nil || !reflect.DeepEqual(value.Interface(), got.Interface()) {
						continue
					}
					var log warnings
					_, err = newTyped[any](c, log.add).Coder.Encode(value.Interface())
					require.NoError(t, err, "%v from %q", got.Type(), data)
					require.Empty(t, log)
				}
			})
		})
	}
}

var (
	plainTypes = typesOf(false, "", 0, int8(0), int64(0), uint64(0), float32(0), 0.0, []byte{}, [2]byte{}, money{}, user{}, new(any))
	ownTypes   = typesOf(time.Time{}, big.Int{}, celsius{}, label{}, stamped{})
	keyTypes   = typesOf("", 0, uint8(0))
	embeddable = typesOf(Left{}, Right{}, &Left{})

	integers = rapid.OneOf(rapid.Int64(), rapid.SampledFrom([]int64{0, 1 << 53, 1<<53 + 1, 1 << 60, -1<<53 - 1, math.MinInt64, math.MaxInt64}))
	floats   = rapid.OneOf(rapid.Float64(), rapid.SampledFrom([]float64{0, 0.1, 7.038531e-26, math.MaxFloat32, math.Inf(1), math.NaN()}))
	texts    = rapid.OneOf(rapid.String(), rapid.SampledFrom([]string{"", "a", "null", "caf\xe9", "\xed\xa0\x80", "\\\"<\x00"}))
)

func typesOf(values ...any) (types []reflect.Type) {
	for _, value := range values {
		types = append(types, reflect.TypeOf(value))
	}
	return types
}

func pick[T any](t *rapid.T, from ...T) T {
	return from[rapid.IntRange(0, len(from)-1).Draw(t, "pick")]
}

// drawType makes a type. What is meant for an interface has no tags and no methods,
// so that meaning needs to know nothing about any codec.
func drawType(t *rapid.T, depth int, inAny bool) reflect.Type {
	switch kind := pick(t, "struct", "struct", "plain", "any", "slice", "map", "pointer", "array", "own"); {
	case kind == "any":
		return reflect.TypeFor[any]()
	case kind == "own" && !inAny:
		return pick(t, ownTypes...)
	case depth == 0, kind == "plain", kind == "own":
		return pick(t, plainTypes...)
	case kind == "slice":
		return reflect.SliceOf(drawType(t, depth-1, inAny))
	case kind == "map":
		return reflect.MapOf(pick(t, keyTypes...), drawType(t, depth-1, inAny))
	case kind == "pointer":
		return reflect.PointerTo(drawType(t, depth-1, inAny))
	case kind == "array":
		return reflect.ArrayOf(pick(t, 1, 2), drawType(t, depth-1, inAny))
	}
	var fields []reflect.StructField
	for _, name := range []string{"ID", "Id", "Width", "hidden"}[:pick(t, 1, 2, 3, 3, 4)] {
		field := reflect.StructField{Name: name, Type: drawType(t, depth-1, inAny)}
		if name == "hidden" {
			field.PkgPath = "coder_test"
		} else if !inAny {
			field.Tag = pick[reflect.StructTag](t, ``, ``, `json:",omitempty"`, `json:",omitzero"`, `json:"ID"`, `json:"-,"`, `json:",string"`, `cbor:"1,keyasint"`)
		}
		fields = append(fields, field)
	}
	if !inAny && pick(t, false, false, true) {
		fields = append(fields, reflect.StructField{Name: "Embedded", Type: pick(t, embeddable...), Anonymous: true})
	}
	return reflect.StructOf(fields)
}

func writable(v reflect.Value) reflect.Value {
	return reflect.NewAt(v.Type(), v.Addr().UnsafePointer()).Elem()
}

func fill(t *rapid.T, v reflect.Value, depth int) {
	if pick(t, 1, 1, 1, 1, 0) == 0 {
		return
	}
	made := func(typ reflect.Type, depth int) reflect.Value {
		part := reflect.New(typ).Elem()
		fill(t, part, depth)
		return part
	}
	switch target := v.Addr().Interface().(type) {
	case *time.Time:
		*target = moment.Add(time.Duration(integers.Draw(t, "time")))
		return
	case *big.Int:
		target.SetInt64(integers.Draw(t, "big") | 1)
		return
	}
	switch kind := v.Kind(); {
	case kind == reflect.Bool:
		v.SetBool(true)
	case kind == reflect.String:
		v.SetString(texts.Draw(t, "text"))
	case v.CanInt():
		v.SetInt(integers.Draw(t, "int"))
	case v.CanUint():
		v.SetUint(uint64(integers.Draw(t, "uint")))
	case v.CanFloat():
		v.SetFloat(floats.Draw(t, "float"))
	case kind == reflect.Interface && depth > 0:
		v.Set(made(drawType(t, depth-1, true), depth-1))
	case kind == reflect.Pointer:
		v.Set(made(v.Type().Elem(), depth).Addr())
	case kind == reflect.Slice:
		length := pick(t, 1, 2, 0)
		v.Set(reflect.MakeSlice(v.Type(), length, length))
		fallthrough
	case kind == reflect.Array:
		for i := range v.Len() {
			fill(t, v.Index(i), depth)
		}
	case kind == reflect.Map:
		v.Set(reflect.MakeMap(v.Type()))
		for range pick(t, 1, 2, 0) {
			v.SetMapIndex(made(v.Type().Key(), depth), made(v.Type().Elem(), depth))
		}
	case kind == reflect.Struct:
		for _, field := range v.Fields() {
			fill(t, writable(field), depth)
		}
	}
}

// meaning reduces a value to what has to come back. An empty map or slice means the same as nil.
// In an interface, types are lost: a struct means the same as a map, and a pointer as its target.
func meaning(v reflect.Value, inAny bool) any {
	if !v.IsValid() {
		return nil
	}
	if !v.CanAddr() {
		addressable := reflect.New(v.Type()).Elem()
		addressable.Set(v)
		v = addressable
	}
	v = writable(v)
	switch value := v.Addr().Interface().(type) {
	case *time.Time:
		return value.UTC().String()
	case *big.Int:
		return value.String()
	}
	parts := map[string]any{}
	switch kind := v.Kind(); {
	case kind == reflect.Interface:
		return meaning(v.Elem(), true)
	case kind == reflect.Pointer && (inAny || v.IsNil()):
		return meaning(v.Elem(), inAny)
	case kind == reflect.Pointer:
		return []any{meaning(v.Elem(), inAny)}
	case v.CanFloat():
		return number(v.Float(), inAny)
	case v.CanInt() && inAny:
		return number(float64(v.Int()), inAny) + exactly(big.NewInt(v.Int()))
	case v.CanUint() && inAny:
		return number(float64(v.Uint()), inAny) + exactly(new(big.Int).SetUint64(v.Uint()))
	case kind == reflect.Slice, kind == reflect.Array, kind == reflect.Map:
		for key, part := range v.Seq2() {
			parts[fmt.Sprint(key)] = meaning(part, inAny)
		}
	case kind == reflect.Struct:
		for field, part := range v.Fields() {
			if m := meaning(part, inAny && field.IsExported()); field.IsExported() || !reflect.DeepEqual(m, meaning(reflect.Zero(field.Type), false)) {
				parts[field.Name] = m
			}
		}
	default:
		return v.Interface()
	}
	if len(parts) == 0 {
		return nil
	}
	return parts
}

// number is at the precision of a float32 in an interface, where JSON keeps a float32's digits and CBOR its bits.
func number(f float64, inAny bool) json.Number {
	if f == 0 {
		return "0"
	}
	if inAny {
		return json.Number(strconv.FormatFloat(f, 'g', -1, 32))
	}
	return json.Number(strconv.FormatFloat(f, 'g', -1, 64))
}

// exactly adds the digits of an integer that no float64 equals.
func exactly(n *big.Int) json.Number {
	if _, accuracy := n.Float64(); accuracy == big.Exact {
		return ""
	}
	return json.Number(" " + n.String())
}
