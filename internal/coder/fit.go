package coder

import (
	"bytes"
	"encoding/json"
	"fmt"
	"reflect"
	"strings"

	"github.com/cached/cached/codec"
	"github.com/cached/cached/internal/coder/layout"
)

// fitter judges data that a type of another shape wrote.
type fitter struct {
	codec  codec.Codec
	format layout.Format
}

// complete reports whether what v points to, which was decoded from data, made nothing up.
// It encodes v again: a field that is there now and not in data was filled with a zero.
// That way the codec and the type's own methods say which fields are always written.
func (f fitter) complete(data []byte, v any) (ok bool) {
	defer func() { ok = recover() == nil && ok }()
	again, err := f.codec.Marshal(v)
	if err != nil {
		return false
	}
	if bytes.Equal(again, data) {
		return true
	}
	ours, theirs := f.tree(again), f.tree(data)
	if !ours.IsValid() && f.format != layout.JSON {
		return f.filled(reflect.ValueOf(v))
	}
	return covers(theirs, ours) && f.coversOmitted(theirs, reflect.ValueOf(v))
}

// coversOmitted checks the structs in v that theirs has and that omitzero left out
// of ours. One may be zero only because its fields now have other names.
func (f fitter) coversOmitted(theirs, v reflect.Value) bool {
	theirs, v = content(theirs), reflect.Indirect(v)
	if k := theirs.Kind(); k != reflect.Map && k != reflect.Slice || !v.IsValid() || f.format.Marshals(v.Type()) {
		return true
	}
	parts := map[string]reflect.Value{}
	for key, part := range theirs.Seq2() {
		parts[fmt.Sprint(key)] = part
	}
	switch v.Kind() {
	case reflect.Pointer:
		return f.coversOmitted(theirs, v)
	case reflect.Slice, reflect.Array, reflect.Map:
		for key, element := range v.Seq2() {
			if !f.coversOmitted(parts[fmt.Sprint(key)], element) {
				return false
			}
		}
	case reflect.Struct:
		for _, field := range f.format.Struct(v.Type()).Written {
			part := parts[strings.Trim(field.Key, `"`)]
			value := field.In(v)
			if field.OmitZero && value.Kind() == reflect.Struct && content(part).Kind() == reflect.Map {
				pointer := reflect.New(value.Type())
				pointer.Elem().Set(value)
				if again, err := f.codec.Marshal(pointer.Interface()); err != nil || !covers(part, f.tree(again)) {
					return false
				}
			}
			if !f.coversOmitted(part, value) {
				return false
			}
		}
	}
	return true
}

// tree decodes data without a type. It returns the zero Value if the codec cannot.
func (f fitter) tree(data []byte) reflect.Value {
	var (
		tree any
		err  error
	)
	if f.format == layout.JSON || f.format == layout.Unknown && bytes.ContainsAny(data, "{[") && json.Valid(data) {
		decoder := json.NewDecoder(bytes.NewReader(data))
		decoder.UseNumber() // A float64 would hide a change in the last digits.
		err = decoder.Decode(&tree)
	} else {
		err = unmarshal(f.codec, data, &tree)
	}
	if err != nil {
		return reflect.Value{}
	}
	return reflect.ValueOf(tree)
}

// covers reports whether all that is in the tree ours is in theirs too.
func covers(theirs, ours reflect.Value) bool {
	theirs, ours = content(theirs), content(ours)
	switch {
	case !theirs.IsValid() || !ours.IsValid():
		return theirs.IsValid() == ours.IsValid()
	case ours.Kind() == reflect.Map:
		return theirs.Kind() == reflect.Map && coversEntries(entries(theirs), entries(ours))
	case ours.Kind() == reflect.Slice && ours.Type().Elem().Kind() != reflect.Uint8:
		if theirs.Kind() != reflect.Slice || theirs.Len() != ours.Len() {
			return false
		}
		for i := range ours.Len() {
			if !covers(theirs.Index(i), ours.Index(i)) {
				return false
			}
		}
		return true
	case reflect.DeepEqual(theirs.Interface(), ours.Interface()):
		return true
	}
	if !ours.CanFloat() {
		return false
	}
	text := fmt.Sprint(theirs) // NaN, or an integer that has become a float.
	return text == fmt.Sprint(ours) || text == fmt.Sprintf("%.0f", ours.Float())
}

func content(v reflect.Value) reflect.Value {
	if v.Kind() == reflect.Interface {
		return v.Elem()
	}
	return v
}

func entries(m reflect.Value) map[any]reflect.Value {
	all := make(map[any]reflect.Value, m.Len())
	for key, value := range m.Seq2() {
		all[key.Interface()] = value
	}
	return all
}

func coversEntries(theirs, ours map[any]reflect.Value) bool {
	for key, value := range ours {
		other, ok := theirs[key]
		if name, isName := key.(string); isName && !ok {
			other, ok = inAnotherCase(name, theirs, ours)
		}
		if !ok || !covers(other, value) {
			return false
		}
	}
	return true
}

// inAnotherCase finds a field as the decoders do when no name matches exactly.
func inAnotherCase(name string, theirs, ours map[any]reflect.Value) (reflect.Value, bool) {
	for key, value := range theirs {
		if other, ok := key.(string); ok && strings.EqualFold(other, name) && !ours[key].IsValid() {
			return value, true
		}
	}
	return reflect.Value{}, false
}

// filled reports whether no field in v is zero. It is all that can be known
// where data cannot be decoded without a type, as with encoding/gob, or a CBOR map whose keys are structs.
func (f fitter) filled(v reflect.Value) bool {
	if !v.IsValid() || f.format.Marshals(v.Type()) {
		return true
	}
	switch v.Kind() {
	case reflect.Pointer, reflect.Interface:
		return f.filled(v.Elem())
	case reflect.Slice, reflect.Array, reflect.Map:
		for key, element := range v.Seq2() {
			if !f.filled(key) || !f.filled(element) {
				return false
			}
		}
	case reflect.Struct:
		for _, field := range f.format.Struct(v.Type()).Written {
			if value := field.In(v); !layout.Holds(value) || !f.filled(value) {
				return false
			}
		}
	}
	return true
}
