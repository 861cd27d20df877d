// Package sizeof estimates the memory that a value keeps alive.
package sizeof

import (
	"math/bits"
	"reflect"
)

const (
	// maxDepth bounds recursion, so that a long list needs no deep stack.
	maxDepth = 64
	// longString is the length from which it pays to notice that two strings are one.
	longString = 256
)

// Value estimates the heap bytes that v holds, private fields included. What v
// reaches twice counts once, and an unchanged value always gets the same answer.
//
// It leaves out what the whole process shares, such as time zones and type
// descriptions, and what is behind a func, a channel or an unsafe pointer. It
// does not look inside a struct that has a mutex, unless that is v itself or
// what v points to: others may be changing it, as they do a database handle.
func Value(v any) int {
	if v == nil {
		return 0
	}
	var w walker
	root := reflect.ValueOf(v)
	if root.Kind() == reflect.Pointer && shapeOf(root.Type()).refers && w.follow(root) {
		root = root.Elem()
	} else {
		w.box(root.Type())
	}
	if root.Kind() == reflect.Struct {
		w.fields(root, shapeOf(root.Type()), 0)
	} else {
		w.walk(root, 0)
	}
	for len(w.pending) > 0 {
		next := w.pending[len(w.pending)-1]
		w.pending = w.pending[:len(w.pending)-1]
		w.walk(next, 0)
	}
	return w.total
}

// walker adds up allocations. Its total does not depend on the order in which it finds them.
type walker struct {
	total   int
	pending []reflect.Value // found at maxDepth
	seen    map[visit]bool
	arrays  map[uintptr]int // the bytes counted of each array, by the address of its end
}

type visit struct {
	address uintptr
	length  int
	of      reflect.Type
}

func (w *walker) isNew(at visit) bool {
	if w.seen[at] {
		return false
	}
	if w.seen == nil {
		w.seen = map[visit]bool{}
	}
	w.seen[at] = true
	return true
}

// walk adds what v refers to. Whatever holds v has counted v's own bytes.
func (w *walker) walk(v reflect.Value, depth int) {
	depth++
	if depth > maxDepth {
		w.pending = append(w.pending, v)
		return
	}
	switch v.Kind() {
	case reflect.String:
		if v.Len() < longString || w.isNew(visit{v.Pointer(), v.Len(), nil}) {
			w.total += aligned(v.Len())
		}
	case reflect.Pointer:
		if shapeOf(v.Type()).refers && w.follow(v) {
			w.walk(v.Elem(), depth)
		}
	case reflect.Interface:
		if !v.IsNil() && w.isNewBox(v) {
			w.box(v.Elem().Type())
			w.walk(v.Elem(), depth)
		}
	case reflect.Struct:
		if s := shapeOf(v.Type()); !s.locked {
			w.fields(v, s, depth)
		}
	case reflect.Slice:
		w.array(v)
		w.elements(v, depth)
	case reflect.Array:
		w.elements(v, depth)
	case reflect.Map:
		if !v.IsNil() && w.isNew(visit{v.Pointer(), 0, v.Type()}) {
			w.entries(v, depth)
		}
	}
}

// follow counts what a pointer points to, and reports whether that is new.
func (w *walker) follow(pointer reflect.Value) bool {
	if pointer.IsNil() || !w.isNew(visit{pointer.Pointer(), 0, pointer.Type()}) {
		return false
	}
	w.total += aligned(size(pointer.Type().Elem()))
	return true
}

// isNewBox keeps a tree of interfaces that share their branches from taking exponential time.
func (w *walker) isNewBox(v reflect.Value) bool {
	if kind := v.Elem().Kind(); kind != reflect.Struct && kind != reflect.Array {
		return true
	}
	address := v.InterfaceData()[1] //nolint:staticcheck // Only an identity, which nothing else gives without unsafe.
	return w.isNew(visit{address, 0, v.Elem().Type()})
}

// box counts the copy that an interface makes of anything but a pointer.
func (w *walker) box(t reflect.Type) {
	switch t.Kind() {
	case reflect.Pointer, reflect.Map, reflect.Chan, reflect.Func, reflect.UnsafePointer:
	default:
		w.total += aligned(size(t))
	}
}

func (w *walker) fields(v reflect.Value, s *shape, depth int) {
	for _, i := range s.fields {
		w.walk(v.Field(i), depth)
	}
}

// array counts a slice's capacity. Slices of one array share its end, so the longest counts for all.
func (w *walker) array(slice reflect.Value) {
	bytes := slice.Cap() * size(slice.Type().Elem())
	end := slice.Pointer() + uintptr(bytes)
	if more := aligned(bytes) - w.arrays[end]; more > 0 {
		if w.arrays == nil {
			w.arrays = map[uintptr]int{}
		}
		w.arrays[end] += more
		w.total += more
	}
}

func (w *walker) elements(v reflect.Value, depth int) {
	if v.Len() == 0 || !shapeOf(v.Type().Elem()).refers {
		return
	}
	if v.Kind() == reflect.Array || w.isNew(visit{v.Pointer(), v.Len(), v.Type()}) {
		for i := range v.Len() {
			w.walk(v.Index(i), depth)
		}
	}
}

// entries counts a map as the runtime lays it out: a power of two of slots, at
// most 7/8 full once there are more than 8, each with a control byte.
func (w *walker) entries(m reflect.Value, depth int) {
	const (
		header        = 48
		group         = 8
		largestInline = 128
		pointer       = bits.UintSize / 8
	)
	w.total += header
	if m.Len() == 0 {
		return
	}
	slots := group
	if m.Len() > group {
		slots = 1 << bits.Len(uint(m.Len()+(m.Len()-1)/7))
	}
	key, elem := m.Type().Key(), m.Type().Elem()
	w.total += slots
	for _, bytes := range [...]int{size(key), size(elem)} {
		if bytes > largestInline {
			w.total += slots*pointer + m.Len()*bytes
		} else {
			w.total += slots * bytes
		}
	}
	inKeys, inElems := shapeOf(key).refers, shapeOf(elem).refers
	if !inKeys && !inElems {
		return
	}
	for entry := m.MapRange(); entry.Next(); {
		if inKeys {
			w.walk(entry.Key(), depth)
		}
		if inElems {
			w.walk(entry.Value(), depth)
		}
	}
}

func size(t reflect.Type) int { return int(t.Size()) }

func aligned(bytes int) int { return (bytes + 7) &^ 7 }
