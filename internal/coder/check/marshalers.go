package check

import (
	"bytes"
	"encoding"
	"errors"
	"reflect"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/cached/cached/codec"
	"github.com/cached/cached/internal/coder/layout"
)

// marshaler leaves the form to a type's own methods, and checks that it can be read and what it leaves out.
func (p *planner) marshaler(t reflect.Type, at place) step {
	switch {
	case t == layout.Time && p.format == layout.CBOR:
		return inRFC3339
	case t == layout.Time, !p.format.Known():
		return nil
	}
	var check step
	switch {
	case at&untyped == 0 && !p.format.Unmarshals(t):
		check = p.trial(at)
	case at&untyped == 0 && t != rawType:
		check = p.readBack(at)
	case at&untyped != 0 && p.format == layout.JSON:
		check = marshaledNumbers
	}
	for _, field := range embeddedMarshalers(p.format, t) {
		check = both(check, p.promoted(t, field, at))
	}
	return check
}

func embeddedMarshalers(format layout.Format, t reflect.Type) (fields []reflect.StructField) {
	if t.Kind() != reflect.Struct {
		return nil
	}
	for field := range t.Fields() {
		if !field.Anonymous {
			continue
		}
		if format.Marshals(field.Type) || field.Type.Kind() == reflect.Pointer && format.Marshals(field.Type.Elem()) {
			fields = append(fields, field)
		}
	}
	return fields
}

// trial decodes a value whose type marshals one way only, and refuses it if that fails or changes part of it.
// A part that the method itself hides, such as a password, is no change: the copy is written as the value is.
func (p *planner) trial(at place) step {
	checker := p.Checker
	c := p.codec
	return func(w *walk, v reflect.Value) error {
		data, err := marshalAt(c, v, at)
		if err != nil {
			return err
		}
		got := reflect.New(v.Type())
		if !decodes(c, data, got) {
			return refuse(v.Type(), undecodable)
		}
		checker.leftOut(w, v, got.Elem())
		k := checker.compare()
		if !lacks(got.Elem(), v) && k.sameParts(v, got.Elem()) == nil {
			return nil
		}
		if !writeAlike(c, got.Elem(), v) {
			return refuse(v.Type(), changed)
		}
		return k.emptiedField(v, got.Elem(), data)
	}
}

// readBack decodes a value whose type marshals both ways. Its methods may disagree about some values.
func (p *planner) readBack(at place) step {
	checker := p.Checker
	c := p.codec
	return func(w *walk, v reflect.Value) error {
		got := reflect.New(v.Type())
		if data, err := marshalAt(c, v, at); err != nil || !decodes(c, data, got) {
			w.noteUnreadable(v.Type())
		} else {
			checker.leftOut(w, v, got.Elem())
		}
		return nil
	}
}

// readKeysBack is readBack for the keys of a map, which JSON writes by other methods than values.
func (p *planner) readKeysBack(t reflect.Type) step {
	checker := p.Checker
	set := reflect.MapOf(t.Key(), reflect.TypeFor[bool]())
	member := reflect.ValueOf(true)
	return func(w *walk, v reflect.Value) error {
		keys := reflect.MakeMapWithSize(set, v.Len())
		got := reflect.New(set)
		for key := range v.Seq() {
			keys.SetMapIndex(key, member)
		}
		data, err := checker.codec.Marshal(keys.Interface())
		if err != nil || !decodes(checker.codec, data, got) {
			w.noteUnreadable(t.Key())
			return nil //nolint:nilerr // The decoding of the whole value decides.
		}
		if got.Elem().Len() != v.Len() {
			return refuse(t, badKeys)
		}
		return nil
	}
}

func decodes(c codec.Codec, data []byte, pointer reflect.Value) (ok bool) {
	defer func() { ok = recover() == nil && ok }()
	return c.Unmarshal(data, pointer.Interface()) == nil
}

// inRFC3339 checks a time for CBOR, which writes years and offsets that it cannot read.
func inRFC3339(w *walk, v reflect.Value) error {
	const day = 24 * 60 * 60
	const year0, year10000 = -62167219200, 253402300800
	moment, _ := reflect.TypeAssert[time.Time](v)
	_, offset := moment.Zone()
	if wall := moment.Unix() + int64(offset); wall < year0 || wall >= year10000 || max(offset, -offset) >= day {
		w.noteUnreadable(v.Type())
	}
	return nil
}

// emptiedField looks among the fields that data names for a struct that has come back empty.
// It is written alike whatever it holds, so its loss would pass for the method's choice.
func (k *comparison) emptiedField(want, got reflect.Value, data []byte) error {
	var named map[string]any
	if want.Kind() != reflect.Struct || k.codec.Unmarshal(data, &named) != nil {
		return nil //nolint:nilerr // It names no fields.
	}
	for _, field := range k.structure(want.Type()).Written {
		name, _ := strconv.Unquote(field.Key) // Only a number fails.
		if a, b := field.In(want), field.In(got); named[name] != nil && a.IsValid() && b.IsValid() {
			if r, ok := errors.AsType[*refusal](k.same(a, b)); ok && r.why == emptied {
				return inField(r, want.Type(), field.Name)
			}
		}
	}
	return nil
}

// rebuilt checks a type that is written by its fields and read by a method. The method may restore what
// the format cannot, such as an interface, or pass over fields, as one from an embedded type does.
func (p *planner) rebuilt(at place) step {
	checker := p.Checker
	cycles := New(layout.Unknown, p.codec)
	return func(w *walk, v reflect.Value) error {
		pointer := pointerTo(v).Interface()
		if _, err := cycles.Inspect(pointer); err != nil {
			return err
		}
		data, err := marshalAt(checker.codec, v, at)
		if err != nil {
			return err
		}
		losses, err := checker.Compare(pointer, data)
		for _, lost := range losses {
			w.lose(lost.of, lost.field)
		}
		return err
	}
}

// notNull checks what a pointer of type t points to. Optional types write themselves as null when they are empty.
func (p *planner) notNull(t reflect.Type) step {
	c := p.codec
	return func(_ *walk, v reflect.Value) error {
		if !layout.Holds(v) && writeAlike(c, v, reflect.Zero(t)) {
			return refuse(t, pointsToNil)
		}
		return nil
	}
}

// marshalAt encodes v as the codec would in that place.
func marshalAt(c codec.Codec, v reflect.Value, at place) ([]byte, error) {
	given := pointerTo(v)
	if at&unaddressable != 0 {
		given = given.Elem()
	}
	return c.Marshal(given.Interface())
}

// promoted checks a struct that may have its marshalling from a field that it
// embeds, as with time.Time. Then that field is all that is written.
func (p *planner) promoted(t reflect.Type, embedded reflect.StructField, at place) step {
	c := p.codec
	s := p.structure(t)
	binary := p.format == layout.CBOR
	others := slices.DeleteFunc(slices.Collect(t.Fields()), func(field reflect.StructField) bool {
		return field.Name == embedded.Name || p.format.Ignores(field)
	})
	inner := p.step(embedded.Type, at&untyped)
	if embedded.Type == layout.Time || embedded.Type == reflect.PointerTo(layout.Time) {
		inner = nil // It is written by its method here, not as CBOR writes a time.
	}
	unreported := func(field reflect.StructField) bool { return !s.reported[field.Name].Load() }
	if len(others) == 0 && inner == nil {
		return nil
	}
	var own atomic.Bool // Reflection does not tell whose method it is, but different bytes do.
	return func(w *walk, v reflect.Value) error {
		v = pointerTo(v).Elem()
		part := pointerTo(v.FieldByIndex(embedded.Index)).Elem()
		keeps := layout.Holds(part)
		if own.Load() || keeps && inner == nil && !slices.ContainsFunc(others, unreported) {
			return nil
		}
		if !writeAlike(c, v, part) && (!binary || !sameBinary(v, part)) {
			own.Store(true)
			return nil
		}
		for _, field := range others {
			if layout.Holds(v.FieldByIndex(field.Index)) {
				if !keeps {
					return refuse(t, emptied)
				}
				w.lose(s, field.Name)
			}
		}
		if inner == nil {
			return nil
		}
		return inner(w, part)
	}
}

// lacks reports whether got, or a field of it, is empty where want's is not.
func lacks(got, want reflect.Value) bool {
	if want.Kind() != reflect.Struct {
		return layout.Holds(want) && !layout.Holds(got)
	}
	for field, value := range want.Fields() {
		if !layout.Unknown.Ignores(field) && lacks(got.FieldByIndex(field.Index), value) {
			return true
		}
	}
	return false
}

func writeAlike(c codec.Codec, a, b reflect.Value) bool {
	first, errFirst := c.Marshal(pointerTo(a).Interface())
	second, errSecond := c.Marshal(pointerTo(b).Interface())
	return (errFirst == nil) == (errSecond == nil) && bytes.Equal(first, second)
}

// sameBinary is for time.Time, which CBOR writes by MarshalBinary only where it is embedded.
func sameBinary(outer, embedded reflect.Value) bool {
	if !reflect.Indirect(embedded).IsValid() {
		return false
	}
	moment, isTime := reflect.TypeAssert[time.Time](reflect.Indirect(embedded))
	marshaler, marshals := reflect.TypeAssert[encoding.BinaryMarshaler](outer.Addr())
	if !isTime || !marshals {
		return false
	}
	first, _ := marshaler.MarshalBinary() // The codec reports any error.
	second, _ := moment.MarshalBinary()
	return bytes.Equal(first, second)
}

// pointerTo returns a pointer to v or to a copy, also if v is an embedded struct of an unexported type.
func pointerTo(v reflect.Value) reflect.Value {
	if v.CanAddr() {
		return reflect.NewAt(v.Type(), v.Addr().UnsafePointer())
	}
	pointer := reflect.New(v.Type())
	pointer.Elem().Set(v)
	return pointer
}
