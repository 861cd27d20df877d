package coder

import (
	"encoding/json"
	"reflect"
	"slices"

	"github.com/cached/cached/codec"
	"github.com/cached/cached/internal/coder/layout"
)

// Exact reports whether the value that pointer points to is sure to be decoded as it is, if it is not refused.
func (c *Coder) Exact(pointer any) bool {
	if c.rules != nil {
		return c.exact()
	}
	v := reflect.ValueOf(pointer).Elem()
	return c.codec != codec.Raw || v.Kind() != reflect.Slice || !v.IsNil()
}

func isExact(format layout.Format, t reflect.Type) bool {
	return !layout.Contains(t, func(t reflect.Type) bool {
		switch {
		case t.Kind() == reflect.Interface, t == layout.Time, t == reflect.TypeFor[json.Number]():
			return true
		case format.Marshals(t), format.Unmarshals(t):
			return true
		case t.Kind() != reflect.Struct:
			return false
		}
		for field := range t.Fields() {
			if field.Name != "_" && layout.Inert(field) {
				return true
			}
		}
		s := format.Struct(t)
		return len(s.Dropped)+len(s.Excluded)+len(s.Pointers) > 0 || slices.ContainsFunc(s.Written, omitsMoreThanZero)
	})
}

// omitsMoreThanZero reports whether field may be left out, and so come back zero, when it is not.
func omitsMoreThanZero(field layout.Field) bool {
	if field.OmitZero && reflect.PointerTo(field.Type).Implements(reflect.TypeFor[interface{ IsZero() bool }]()) {
		return true
	}
	return field.Optional && (field.Type.Kind() == reflect.Slice || field.Type.Kind() == reflect.Map)
}
