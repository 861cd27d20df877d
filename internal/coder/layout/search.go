package layout

import (
	"reflect"
	"slices"
	"sync"
)

// Search finds out, once for each type, whether decoding it can reach a type of some kind.
type Search struct {
	Format Format
	Match  func(reflect.Type) bool
	known  sync.Map
}

// Finds reports whether t or a part of it matches. A type that unmarshals itself has no parts.
func (s *Search) Finds(t reflect.Type) bool {
	return Memo(&s.known, t, func() bool { return s.search(t, map[reflect.Type]bool{}) })
}

func (s *Search) search(t reflect.Type, seen map[reflect.Type]bool) bool {
	if seen[t] || s.Format.Unmarshals(t) {
		return false
	}
	seen[t] = true
	if s.Match(t) {
		return true
	}
	switch t.Kind() {
	case reflect.Pointer, reflect.Slice, reflect.Array, reflect.Map:
		return s.search(t.Elem(), seen)
	case reflect.Struct:
		return slices.ContainsFunc(s.Format.Struct(t).Written, func(field Field) bool {
			return s.search(field.Type, seen)
		})
	}
	return false
}

// Contains reports whether t or any type that it is made of matches, whatever a format makes of them.
func Contains(t reflect.Type, match func(reflect.Type) bool) bool {
	seen := map[reflect.Type]bool{}
	var search func(reflect.Type) bool
	search = func(t reflect.Type) bool {
		if seen[t] {
			return false
		}
		seen[t] = true
		if match(t) {
			return true
		}
		switch t.Kind() {
		case reflect.Map:
			return search(t.Key()) || search(t.Elem())
		case reflect.Pointer, reflect.Slice, reflect.Array:
			return search(t.Elem())
		case reflect.Struct:
			for field := range t.Fields() {
				if search(field.Type) {
					return true
				}
			}
		}
		return false
	}
	return search(t)
}
