package coder

import (
	"bytes"
	"encoding/json"
	"fmt"
	"reflect"
	"strings"

	"github.com/cached/cached/internal/coder/layout"
)

// complete reports whether v, which was decoded from data of another shape, made nothing up.
// It encodes v again: a field that is there now and not in data was filled with a zero.
// That way the codec and the type's own methods say which fields are always written.
func (c *Coder[V]) complete(data []byte, v *V) (ok bool) {
	defer func() { ok = recover() == nil && ok }()
	again, err := c.codec.Marshal(v)
	if err != nil {
		return false
	}
	if bytes.Equal(again, data) {
		return true
	}
	ours, theirs := c.tree(again), c.tree(data)
	if ours == nil && c.format == layout.Unknown {
		return filled(reflect.ValueOf(v))
	}
	return covers(reflect.ValueOf(theirs), reflect.ValueOf(ours))
}

// tree decodes data without a type. It returns nil if the codec cannot.
func (c *Coder[V]) tree(data []byte) (tree any) {
	var err error
	if c.format == layout.JSON || c.format == layout.Unknown && bytes.ContainsAny(data, "{[") && json.Valid(data) {
		decoder := json.NewDecoder(bytes.NewReader(data))
		decoder.UseNumber() // A float64 would hide a change in the last digits.
		err = decoder.Decode(&tree)
	} else {
		err = c.unmarshal(data, &tree)
	}
	if err != nil {
		return nil
	}
	return tree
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
	// NaN, or an integer that has become a float.
	return ours.CanFloat() && (fmt.Sprint(theirs) == fmt.Sprint(ours) || fmt.Sprint(theirs) == fmt.Sprintf("%.0f", ours.Float()))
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
// where data cannot be decoded without a type, as with encoding/gob.
func filled(v reflect.Value) bool {
	if !v.IsValid() || layout.Unknown.Marshals(v.Type()) {
		return true
	}
	switch v.Kind() {
	case reflect.Pointer, reflect.Interface:
		return filled(v.Elem())
	case reflect.Slice, reflect.Array, reflect.Map:
		for _, element := range v.Seq2() {
			if !filled(element) {
				return false
			}
		}
	case reflect.Struct:
		for _, field := range layout.Unknown.Struct(v.Type()).Written {
			if value := field.In(v); !layout.Holds(value) || !filled(value) {
				return false
			}
		}
	}
	return true
}
