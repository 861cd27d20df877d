package layout

import (
	"reflect"
	"strings"
)

// inert reports whether field is machinery, whose loss leaves the value the same.
func inert(field reflect.StructField) bool {
	t := field.Type
	if t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	switch {
	case field.Name == "_", t.PkgPath() == "sync" && t.Name() != "Map":
		return true
	case field.IsExported():
		return false
	}
	// The last two are what a generated protobuf message keeps about itself.
	return t.Kind() == reflect.Chan || t.PkgPath() == "context" ||
		field.Name == "state" && strings.HasPrefix(t.PkgPath(), "google.golang.org/protobuf/") ||
		field.Name == "sizeCache" && t.Kind() == reflect.Int32
}

// Holds reports whether v holds any data. Zero values, empty maps and slices, and
// locks hold none. It follows no pointer and reads no lock.
func Holds(v reflect.Value) bool {
	switch v.Kind() {
	case reflect.Invalid:
		return false
	case reflect.Map, reflect.Slice:
		return v.Len() > 0
	case reflect.Struct:
		if v.Type() == Time {
			break
		}
		for field, value := range v.Fields() {
			if !inert(field) && Holds(value) {
				return true
			}
		}
		return false
	case reflect.Array:
		for i := range v.Len() {
			if Holds(v.Index(i)) {
				return true
			}
		}
		return false
	}
	return !v.IsZero()
}
