package cbor

import (
	"reflect"

	"github.com/cached/cached/internal/coder/layout"
)

var interfaces = layout.Search{
	Format: layout.CBOR,
	Match:  func(t reflect.Type) bool { return t.Kind() == reflect.Interface },
}

// nameKeysIn applies nameKeys to every interface in v. The library can
// make map[string]any by itself, but then fails on every map with other keys.
func nameKeysIn(v reflect.Value) {
	if !v.IsValid() || !interfaces.Finds(v.Type()) {
		return
	}
	switch v.Kind() {
	case reflect.Interface:
		if !v.IsNil() && v.CanSet() {
			v.Set(reflect.ValueOf(nameKeys(v.Interface())))
		}
	case reflect.Pointer:
		nameKeysIn(v.Elem())
	case reflect.Slice, reflect.Array:
		for i := range v.Len() {
			nameKeysIn(v.Index(i))
		}
	case reflect.Struct:
		for _, field := range layout.CBOR.Struct(v.Type()).Written {
			nameKeysIn(field.In(v))
		}
	case reflect.Map:
		key := reflect.New(v.Type().Key()).Elem()
		value := reflect.New(v.Type().Elem()).Elem()
		for entries := v.MapRange(); entries.Next(); {
			key.SetIterKey(entries)
			value.SetIterValue(entries)
			nameKeysIn(value)
			if v.MapIndex(key).IsValid() { // Setting a NaN key would add an entry.
				v.SetMapIndex(key, value)
			}
		}
	}
}

// nameKeys turns each map[any]any whose keys are all strings into a map[string]any.
func nameKeys(tree any) any {
	switch node := tree.(type) {
	case []any:
		for i, element := range node {
			node[i] = nameKeys(element)
		}
	case map[any]any:
		named := make(map[string]any, len(node))
		for key, value := range node {
			if name, ok := key.(string); ok {
				named[name] = nameKeys(value)
			}
		}
		if len(named) == len(node) {
			return named
		}
		mixed := make(map[any]any, len(node))
		for key, value := range node {
			if name, ok := key.(string); ok {
				mixed[key] = named[name]
			} else {
				mixed[key] = nameKeys(value)
			}
		}
		return mixed
	}
	return tree
}
