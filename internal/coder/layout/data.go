package layout

import (
	"reflect"
	"strings"
)

// Inert reports whether field is machinery, whose loss leaves the value the same.
func Inert(field reflect.StructField) bool {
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

// Bookkeeping reports whether field is one that a generated protobuf message exports for its library's use.
// Other formats may write it, but it is none of the message's data.
func Bookkeeping(field reflect.StructField) bool {
	return strings.HasPrefix(field.Name, "XXX_") && field.Name != "XXX_unrecognized"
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
			if !Inert(field) && Holds(value) {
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
