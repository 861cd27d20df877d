// Package keyname spells a loader's keys as strings. Different keys of one type never have the same.
package keyname

import (
	"encoding"
	"encoding/hex"
	"fmt"
	"iter"
	"reflect"
	"strconv"
	"strings"
)

// form is how a type is spelled.
type form uint8

const (
	refused form = iota
	plain        // a string, an integer or a bool, whatever its methods
	text
	bytes
	fields
	elements
)

var marshaler = reflect.TypeFor[encoding.TextMarshaler]()

func formOf(t reflect.Type) form {
	switch zero := reflect.Zero(t); {
	case t.Kind() == reflect.String, zero.CanInt(), zero.CanUint():
		return plain
	case marshalsItself(t):
		return text
	case t.Kind() == reflect.Bool:
		return plain
	case t.Kind() == reflect.Array && t.Elem().Kind() == reflect.Uint8:
		return bytes
	case t.Kind() == reflect.Array:
		return elements
	case t.Kind() == reflect.Struct:
		return fields
	}
	return refused
}

// marshalsItself is false for a struct that may have its MarshalText from one of its fields,
// which would leave out the others.
func marshalsItself(t reflect.Type) bool {
	if t.Kind() == reflect.Struct {
		for field := range t.Fields() {
			marshals := field.Type.Implements(marshaler) || reflect.PointerTo(field.Type).Implements(marshaler)
			if field.Anonymous && marshals {
				return false
			}
		}
	}
	return reflect.PointerTo(t).Implements(marshaler)
}

// Check returns the reason that t cannot be a key, if there is one.
func Check(t reflect.Type) error {
	path, bad := findRefused(t)
	if bad == nil {
		return nil
	}
	const want = "want a string, an integer, a bool, an array of bytes, " +
		"a type with MarshalText, or a struct or array of those"
	if path == "" {
		return fmt.Errorf("%v cannot be a key: %s", t, want)
	}
	return fmt.Errorf("%v cannot be a key: its field %s has a %v: %s", t, path[1:], bad, want)
}

func findRefused(t reflect.Type) (path string, bad reflect.Type) {
	switch formOf(t) {
	case refused:
		return "", t
	case elements:
		return findRefused(t.Elem())
	case fields:
		for field := range t.Fields() {
			if path, bad := findRefused(field.Type); bad != nil && field.Name != "_" {
				return "." + field.Name + path, bad
			}
		}
	default:
	}
	return "", nil
}

// Spell returns the name of the key that pointer points to, whose type has passed Check.
func Spell(pointer any) (string, error) {
	v := reflect.ValueOf(pointer).Elem()
	parts, err := appendParts(nil, v)
	if err != nil {
		return "", fmt.Errorf("marshal a key of type %v: %w", v.Type(), err)
	}
	if form := formOf(v.Type()); form == fields || form == elements {
		return Join(parts), nil
	}
	return parts[0], nil
}

// appendParts appends as many parts for each value of one type, so the parts of two never line up differently.
func appendParts(parts []string, v reflect.Value) (_ []string, err error) {
	switch formOf(v.Type()) {
	case text:
		key := v.Addr().Interface().(encoding.TextMarshaler) //nolint:forcetypeassert // See formOf.
		spelled, err := key.MarshalText()
		return append(parts, string(spelled)), err
	case bytes:
		return append(parts, hex.EncodeToString(v.Bytes())), nil
	case fields, elements:
		for part := range partsOf(v) {
			if parts, err = appendParts(parts, part); err != nil {
				return nil, err
			}
		}
		return parts, nil
	default:
		return append(parts, string(AppendPlain(nil, v))), nil
	}
}

// partsOf yields the fields or elements of v, which is addressable.
// Unexported fields tell keys apart too, so it opens them.
func partsOf(v reflect.Value) iter.Seq[reflect.Value] {
	return func(yield func(reflect.Value) bool) {
		if v.Kind() == reflect.Array {
			for i := range v.Len() {
				if !yield(v.Index(i)) {
					return
				}
			}
			return
		}
		for field, value := range v.Fields() {
			if field.Name != "_" && !yield(reflect.NewAt(field.Type, value.Addr().UnsafePointer()).Elem()) {
				return
			}
		}
	}
}

// AppendPlain appends a string, an integer or a bool. It ignores any String method, which might give two keys one name.
func AppendPlain(name []byte, v reflect.Value) []byte {
	switch {
	case v.CanInt():
		return strconv.AppendInt(name, v.Int(), 10)
	case v.CanUint():
		return strconv.AppendUint(name, v.Uint(), 10)
	case v.Kind() == reflect.Bool:
		return strconv.AppendBool(name, v.Bool())
	default:
		return append(name, v.String()...)
	}
}

// Detach gives the key that pointer points to strings of its own, so that it can outlive its caller's memory.
func Detach(pointer any) { detach(reflect.ValueOf(pointer).Elem()) }

func detach(v reflect.Value) {
	switch {
	case v.Kind() == reflect.String:
		v.SetString(strings.Clone(v.String()))
	case v.Kind() == reflect.Struct, v.Kind() == reflect.Array && v.Type().Elem().Kind() != reflect.Uint8:
		for part := range partsOf(v) {
			detach(part)
		}
	}
}

var escaper = strings.NewReplacer("%", "%25", ":", "%3A")

// Join is cached.JoinKey.
func Join(parts []string) string {
	if len(parts) == 0 {
		return "%"
	}
	var key strings.Builder
	for i, part := range parts {
		if i > 0 {
			key.WriteByte(':')
		}
		key.WriteString(escaper.Replace(part))
	}
	return key.String()
}
