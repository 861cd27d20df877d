package coder

import (
	"reflect"
	"slices"
	"sync"

	"github.com/cached/cached/internal/coder/layout"
)

// embedded finds the embedded pointers that are nil in a decoded value. Such a pointer
// leaves no trace in the data, which so cannot show whether its writer's type had one.
type embedded struct {
	format layout.Format
	types  sync.Map // of bool: whether a type has any, at any depth
}

type address struct {
	typ reflect.Type
	at  uintptr
}

// anyNil reports whether v has such a pointer. It notes in seen where it
// has been, since a type that unmarshals itself may link its parts in a cycle.
func (e *embedded) anyNil(v reflect.Value, seen map[address]bool) bool {
	if !v.IsValid() || !e.hasAny(v.Type()) {
		return false
	}
	if kind := v.Kind(); kind == reflect.Pointer || kind == reflect.Map || kind == reflect.Slice {
		here := address{v.Type(), v.Pointer()}
		if seen[here] {
			return false
		}
		seen[here] = true
	}
	switch v.Kind() {
	case reflect.Pointer:
		return e.anyNil(v.Elem(), seen)
	case reflect.Slice, reflect.Array, reflect.Map:
		for key, element := range v.Seq2() {
			if e.anyNil(key, seen) || e.anyNil(element, seen) {
				return true
			}
		}
	case reflect.Struct:
		return e.anyNilInFields(v, seen)
	}
	return false
}

func (e *embedded) hasAny(t reflect.Type) bool {
	return layout.Memo(&e.types, t, func() bool { return layout.Contains(t, e.embedsPointer) })
}

func (e *embedded) embedsPointer(t reflect.Type) bool {
	return t.Kind() == reflect.Struct && len(e.format.Struct(t).Pointers) > 0
}

func (e *embedded) anyNilInFields(v reflect.Value, seen map[address]bool) bool {
	s := e.format.Struct(v.Type())
	fields := s.Written
	if e.format.Marshals(v.Type()) && !layout.Standard(v.Type()) {
		fields = slices.Concat(fields, s.Dropped) // Its method may write any of them.
	}
	for _, pointer := range s.Pointers {
		value := pointer.In(v)
		written := slices.ContainsFunc(fields, func(field layout.Field) bool { return field.Within(pointer) })
		if written && !pointer.Optional && value.IsValid() && value.IsNil() {
			return true
		}
	}
	return slices.ContainsFunc(fields, func(field layout.Field) bool {
		value := field.In(v)
		return (!field.Optional || layout.Holds(value)) && e.anyNil(value, seen)
	})
}
