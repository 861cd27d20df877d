// Package equal compares two values by what they hold, for a cache that asks whether a value has changed.
package equal

import (
	"math"
	"reflect"
	"slices"

	"github.com/cached/cached/internal/coder/layout"
)

// Content reports whether two pointers of one type lead to the same content.
//
// Any type with a method Equal(T) bool or Equal(*T) bool decides for itself. Otherwise pointers are followed, NaN
// equals NaN, nil equals empty, and funcs, channels and the unexported fields beside a lock are left out.
func Content(a, b any) bool {
	c := comparison{entered: map[pair]bool{}}
	return c.equal(reflect.ValueOf(a).Elem(), reflect.ValueOf(b).Elem())
}

type comparison struct {
	entered map[pair]bool // so that a cycle ends; false once they are known to differ
}

// pair is two references of one type, and of one length if they are slices.
type pair struct {
	a, b   uintptr
	length int
	typ    reflect.Type
}

// equal takes addressable values of one type.
func (c comparison) equal(a, b reflect.Value) bool {
	if kind := a.Kind(); (kind == reflect.Pointer || kind == reflect.Interface) && (a.IsNil() || b.IsNil()) {
		return a.IsNil() == b.IsNil()
	}
	if method := equalMethod(a); method.IsValid() {
		return method.Call([]reflect.Value{b})[0].Bool()
	}
	if method := equalMethod(a.Addr()); method.IsValid() {
		return method.Call([]reflect.Value{b.Addr()})[0].Bool()
	}
	switch a.Kind() {
	case reflect.Pointer:
		return c.once(a, b, 0, func() bool { return c.equal(a.Elem(), b.Elem()) })
	case reflect.Interface:
		return a.Elem().Type() == b.Elem().Type() && c.equal(addressable(a.Elem()), addressable(b.Elem()))
	case reflect.Struct:
		return c.equalFields(a, b)
	case reflect.Array:
		return c.equalElements(a, b)
	case reflect.Slice:
		return a.Len() == b.Len() && c.once(a, b, a.Len(), func() bool { return c.equalElements(a, b) })
	case reflect.Map:
		return a.Len() == b.Len() && c.once(a, b, 0, func() bool { return c.equalEntries(a, b) })
	case reflect.Float32, reflect.Float64:
		return a.Float() == b.Float() || (math.IsNaN(a.Float()) && math.IsNaN(b.Float()))
	case reflect.Func, reflect.Chan, reflect.UnsafePointer:
		return true
	default:
		return a.Equal(b)
	}
}

// equalMethod returns v's Equal, if that takes v's own type. One that an embedded field brings does not.
func equalMethod(v reflect.Value) reflect.Value {
	receiver := v
	if kind := v.Kind(); kind != reflect.Pointer && kind != reflect.Interface {
		receiver = v.Addr()
	}
	method := receiver.MethodByName("Equal")
	if !method.IsValid() {
		return method
	}
	t := method.Type()
	if t.NumIn() == 1 && t.In(0) == v.Type() && t.NumOut() == 1 && t.Out(0).Kind() == reflect.Bool {
		return method
	}
	return reflect.Value{}
}

// once calls compare, unless the two references are the same or have been met before.
func (c comparison) once(a, b reflect.Value, length int, compare func() bool) bool {
	p := pair{a: a.Pointer(), b: b.Pointer(), length: length, typ: a.Type()}
	if p.a == p.b {
		return true
	}
	if _, met := c.entered[p]; !met {
		c.entered[p] = true
		c.entered[p] = compare()
	}
	return c.entered[p]
}

func (c comparison) equalFields(a, b reflect.Value) bool {
	t := a.Type()
	locked := hasLock(t)
	for i := range t.NumField() {
		if field := t.Field(i); bookkeeping(t, field) || (locked && !field.IsExported()) {
			continue
		}
		if !c.equal(readable(a.Field(i)), readable(b.Field(i))) {
			return false
		}
	}
	return true
}

// hasLock reports whether the unexported fields of t may be changing, so that it is not safe to read them.
func hasLock(t reflect.Type) bool {
	for field := range t.Fields() {
		held := field.Type
		if held.Kind() == reflect.Pointer {
			held = held.Elem()
		}
		if held.PkgPath() == "sync" {
			return true
		}
	}
	return t.PkgPath() == "sync" || t.PkgPath() == "sync/atomic"
}

// bookkeeping reports whether a field is one that a protobuf message has for its library's use.
func bookkeeping(t reflect.Type, field reflect.StructField) bool {
	if field.Name == "state" || field.Name == "sizeCache" {
		return reflect.PointerTo(t).Implements(reflect.TypeFor[interface{ ProtoMessage() }]())
	}
	return layout.Bookkeeping(field)
}

func (c comparison) equalElements(a, b reflect.Value) bool {
	if a.Type().Elem() == reflect.TypeFor[byte]() {
		return string(a.Bytes()) == string(b.Bytes())
	}
	for i := range a.Len() {
		if !c.equal(a.Index(i), b.Index(i)) {
			return false
		}
	}
	return true
}

// equalEntries takes maps of one length.
// A key that only content can match, such as a time or a pointer, is searched for.
func (c comparison) equalEntries(a, b reflect.Value) bool {
	type entry struct{ key, value reflect.Value }
	var unmatched []entry
	for key, value := range b.Seq2() {
		if !a.MapIndex(key).IsValid() {
			unmatched = append(unmatched, entry{addressable(key), addressable(value)})
		}
	}
	for key, value := range a.Seq2() {
		key, value = addressable(key), addressable(value)
		if other := b.MapIndex(key); other.IsValid() {
			if !c.equal(value, addressable(other)) {
				return false
			}
			continue
		}
		i := slices.IndexFunc(unmatched, func(e entry) bool { return c.equal(key, e.key) && c.equal(value, e.value) })
		if i < 0 {
			return false
		}
		unmatched = slices.Delete(unmatched, i, i+1)
	}
	return true
}

func addressable(v reflect.Value) reflect.Value {
	own := reflect.New(v.Type()).Elem()
	own.Set(v)
	return own
}

// readable lets an unexported field's Equal be called. Two times, for one, are equal by nothing else.
func readable(field reflect.Value) reflect.Value {
	return reflect.NewAt(field.Type(), field.Addr().UnsafePointer()).Elem()
}
