package check

import (
	"reflect"

	"github.com/cached/cached/internal/coder/layout"
)

// leftOut notes the fields that hold data in want, whose type marshals itself, and none in its decoded copy.
func (c *Checker) leftOut(w *walk, want, got reflect.Value) {
	switch t := want.Type(); {
	case t == layout.Time:
	case t.Kind() == reflect.Struct || !gone(want, got):
		(&omissions{Checker: c, walk: w}).find(want, got)
	case w.in != nil:
		w.lose(w.in.of, w.in.field)
	default:
		w.lose(c.structure(t), "")
	}
}

func gone(want, got reflect.Value) bool {
	return layout.Holds(want) && !layout.Holds(got) && !saysZero(want)
}

// saysZero reports whether v is a struct that calls itself zero, as a decimal can that points to its digits.
func saysZero(v reflect.Value) bool {
	if v.Kind() != reflect.Struct || !v.CanInterface() || embedsPointer(v.Type()) {
		return false
	}
	z, ok := reflect.TypeAssert[zeroer](v)
	return ok && z.IsZero()
}

// omissions is a pass over a value and its copy, side by side.
type omissions struct {
	*Checker
	*walk
	seen map[reference]bool // in the copy, whose parts a method may have linked in a cycle
}

func (o *omissions) find(want, got reflect.Value) {
	if !want.IsValid() || !got.IsValid() || want.Type() != got.Type() || !hasParts(want.Type()) {
		return
	}
	switch want.Kind() {
	case reflect.Struct:
		o.inFields(want, got)
	case reflect.Interface:
		o.find(want.Elem(), got.Elem())
	case reflect.Pointer:
		if o.isNew(want, got) {
			o.find(want.Elem(), got.Elem())
		}
	case reflect.Map:
		if o.isNew(want, got) {
			for key, value := range want.Seq2() {
				o.find(value, got.MapIndex(key))
			}
		}
	case reflect.Slice, reflect.Array:
		if want.Len() == got.Len() && (want.Kind() == reflect.Array || o.isNew(want, got)) {
			for i := range want.Len() {
				o.find(want.Index(i), got.Index(i))
			}
		}
	}
}

// hasParts reports whether a t may hold a struct whose fields are the user's concern.
func hasParts(t reflect.Type) bool {
	switch t.Kind() {
	case reflect.Pointer, reflect.Slice, reflect.Array, reflect.Map:
		return t.Elem().Name() == "" || !isLeaf(t.Elem())
	}
	return !isLeaf(t)
}

func isLeaf(t reflect.Type) bool {
	switch t.Kind() {
	case reflect.Pointer, reflect.Slice, reflect.Array, reflect.Map, reflect.Interface:
		return false
	case reflect.Struct:
		return layout.Standard(t)
	}
	return true
}

// isNew is false too for what both refer to, such as a table of the whole process.
func (o *omissions) isNew(want, got reflect.Value) bool {
	here := reference{typ: got.Type(), address: got.Pointer()}
	if o.seen[here] || want.Pointer() == got.Pointer() {
		return false
	}
	if o.seen == nil {
		o.seen = map[reference]bool{}
	}
	o.seen[here] = true
	return true
}

func (o *omissions) inFields(want, got reflect.Value) {
	s := o.structure(want.Type())
	for _, field := range s.declared {
		if !field.IsExported() && !field.Anonymous && s.private {
			continue
		}
		if a, b := want.Field(field.Index[0]), got.Field(field.Index[0]); gone(a, b) {
			o.lose(s, field.Name)
		} else {
			o.find(a, b)
		}
	}
}

// keepsPrivate reports whether the unexported fields of the struct t are not to be compared. A lock may guard
// them, and a type with an Equal method, such as a decimal, may hold one value in several ways.
func keepsPrivate(t reflect.Type) bool {
	for field := range t.Fields() {
		inner := field.Type
		if inner.Kind() == reflect.Pointer {
			inner = inner.Elem()
		}
		if inner.PkgPath() == "sync" {
			return true
		}
	}
	_, hasEqual := reflect.PointerTo(t).MethodByName("Equal")
	return hasEqual
}

// embedsPointer reports whether a method of the struct t may be that of a nil pointer.
func embedsPointer(t reflect.Type) bool {
	for field := range t.Fields() {
		if field.Anonymous && (field.Type.Kind() != reflect.Struct || embedsPointer(field.Type)) {
			return true
		}
	}
	return false
}
