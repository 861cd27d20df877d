package check

import (
	"math"
	"reflect"
	"sync"

	"github.com/cached/cached/codec"
	"github.com/cached/cached/internal/coder/layout"
)

// asJSON is for codecs that prove to decode into an interface as JSON does.
var asJSON = New(layout.JSON, codec.JSON)

// Compare decodes data, and holds the result against the value that pointer points to,
// in which Inspect has found no cycle. It returns a refusal, or else the fields that were lost.
func (c *Checker) Compare(pointer any, data []byte) (Losses, error) {
	want := reflect.ValueOf(pointer).Elem()
	got := reflect.New(want.Type())
	if !decodes(c.codec, data, got) {
		return nil, refuse(want.Type(), undecodable) // The codec's own error may quote the value.
	}
	k := c.compare()
	err := k.same(want, got.Elem())
	return k.losses, err
}

func (c *Checker) compare() *comparison {
	return &comparison{Checker: c, floats: sync.OnceValue(func() bool {
		var one any
		return c.recode(new(any(1)), &one) && one == 1.0
	})}
}

func (c *Checker) recode(from, to any) bool {
	data, err := c.codec.Marshal(from)
	return err == nil && c.codec.Unmarshal(data, to) == nil
}

type comparison struct {
	*Checker
	walk
	floats func() bool // whether an integer in an interface comes back as a float64
}

// same compares two values of one type. Nil and empty are the same for a map or a slice.
func (k *comparison) same(want, got reflect.Value) error {
	if k.marshals(want.Type()) {
		k.leftOut(&k.walk, want, got)
		return k.sameByMethods(want, got)
	}
	return k.sameParts(want, got)
}

// sameParts is same, with no regard for the methods of the type itself.
func (k *comparison) sameParts(want, got reflect.Value) error {
	t := want.Type()
	var equal bool
	switch want.Kind() {
	case reflect.Struct:
		return k.sameFields(want, got)
	case reflect.Interface:
		return k.sameContent(want, got)
	case reflect.Map:
		return k.sameEntries(want, got)
	case reflect.Pointer:
		if !want.IsNil() && !got.IsNil() {
			return k.same(want.Elem(), got.Elem())
		}
		equal = want.IsNil() == got.IsNil()
	case reflect.Slice, reflect.Array:
		if want.Kind() == reflect.Slice && t.Elem() == reflect.TypeFor[byte]() {
			return verdict(t, string(want.Bytes()) == string(got.Bytes()))
		}
		equal = want.Len() == got.Len()
		for i := 0; equal && i < want.Len(); i++ {
			if err := k.same(want.Index(i), got.Index(i)); err != nil {
				return err
			}
		}
	case reflect.Float32, reflect.Float64:
		equal = want.Float() == got.Float() || math.IsNaN(want.Float()) && math.IsNaN(got.Float())
	case reflect.Func, reflect.Chan:
		equal = want.IsNil() == got.IsNil()
	default:
		equal = want.Equal(got) || t == numberType && want.IsZero() && got.String() == "0"
	}
	return verdict(t, equal)
}

// sameByMethods trusts a type that marshals itself, unless the codec has passed over its methods.
// Its JSON tells whether what was lost matters.
func (k *comparison) sameByMethods(want, got reflect.Value) error {
	t := want.Type()
	switch {
	case t == layout.Time && layout.Holds(got), !lacks(got, want):
		return nil
	case embeddedMarshalers(layout.Unknown, t) != nil: // The methods may be those of one field.
		return k.sameFields(want, got)
	}
	return verdict(t, writeAlike(codec.JSON, got, want) && (layout.Holds(got) || layout.JSON.Marshals(t)))
}

func (k *comparison) marshals(t reflect.Type) bool {
	return layout.Memo(&k.marshalers, t, func() bool { return k.format.Marshals(t) })
}

func verdict(t reflect.Type, equal bool) error {
	if !equal {
		return refuse(t, changed)
	}
	return nil
}

func (k *comparison) sameFields(want, got reflect.Value) error {
	s := k.structure(want.Type())
	var (
		keeps bool
		lost  []string
	)
	// What an unexported field refers to is not read: it may have cycles, and a lock of its own.
	shallow := func(field *layout.Field) {
		if !layout.Holds(field.In(want)) {
			return
		}
		if layout.Holds(field.In(got)) {
			keeps = true
		} else {
			lost = append(lost, field.Name)
		}
	}
	for i := range s.Dropped {
		shallow(&s.Dropped[i])
	}
	for i := range s.Written {
		field := &s.Written[i]
		a, b := field.In(want), field.In(got)
		if kind := field.Type.Kind(); kind == reflect.Func || kind == reflect.Chan || !a.IsValid() || !b.IsValid() {
			shallow(field)
			continue
		}
		k.in = &s.members[i]
		if err := k.same(a, b); err != nil {
			return inField(err, s.typ, field.Name)
		}
		keeps = keeps || layout.Holds(a) && !layout.Bookkeeping(field.StructField)
	}
	if lost != nil && !keeps {
		return refuse(s.typ, emptied)
	}
	for _, pointer := range s.Pointers {
		if layout.Holds(pointer.In(want)) != layout.Holds(pointer.In(got)) {
			lost = append(lost, pointer.Name)
		}
	}
	for i := range s.Excluded {
		if field := &s.Excluded[i]; gone(field.In(want), field.In(got)) && !layout.Bookkeeping(field.StructField) {
			lost = append(lost, field.Name)
		}
	}
	for _, name := range lost {
		k.lose(s, name)
	}
	return nil
}

func (k *comparison) sameEntries(want, got reflect.Value) error {
	if want.Len() != got.Len() {
		return refuse(want.Type(), changed)
	}
	for key, value := range want.Seq2() {
		other := got.MapIndex(key)
		if !other.IsValid() {
			other = k.findRebuilt(got, key)
		}
		if !other.IsValid() {
			return refuse(want.Type(), badKeys)
		}
		if err := k.same(value, other); err != nil {
			return err
		}
	}
	return nil
}

// findRebuilt looks in m for key as the codec returns it, which for a time is another key.
func (k *comparison) findRebuilt(m, key reflect.Value) reflect.Value {
	rebuilt := reflect.New(key.Type())
	if !k.recode(pointerTo(key).Interface(), rebuilt.Interface()) {
		return reflect.Value{}
	}
	if !rebuilt.Elem().Comparable() || k.same(key, rebuilt.Elem()) != nil {
		return reflect.Value{}
	}
	return m.MapIndex(rebuilt.Elem())
}

// sameContent compares two interfaces. The content may change its type, as a struct
// becomes a map, so long as the original can be had again from what came back.
func (k *comparison) sameContent(want, got reflect.Value) error {
	a, b := want.Elem(), got.Elem()
	switch {
	case !a.IsValid():
		return verdict(want.Type(), !b.IsValid())
	case !b.IsValid():
		return verdict(a.Type(), !layout.Holds(a) && (canBeNull(layout.Unknown, a.Type()) || k.marshals(a.Type())))
	case a.Type() == b.Type():
		return k.same(a, b)
	case a.Kind() == reflect.Pointer && a.IsNil():
		return refuse(a.Type(), changed)
	}
	if check := asJSON.plan(a.Type(), untyped|unaddressable); check != nil && k.floats() {
		if err := check(&walk{}, a); err != nil {
			return err
		}
		// Such a type need not be able to read its own JSON.
		if t := reflect.Indirect(a).Type(); t == numberType || layout.JSON.Marshals(t) && layout.Holds(b) {
			return nil
		}
	}
	again := reflect.New(a.Type())
	if !k.recode(pointerTo(got).Interface(), again.Interface()) {
		return verdict(a.Type(), k.marshals(a.Type()))
	}
	return k.same(a, again.Elem())
}
