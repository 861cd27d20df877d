package check

import (
	"reflect"

	"github.com/cached/cached/internal/coder/layout"
)

// A step checks a value of one type. A type whose every value is kept has a nil step.
type step func(*walk, reflect.Value) error

// place is what a value's surroundings change about its encoding.
type place uint8

const (
	untyped       place = 1 << iota // inside an interface: the decoder does not know its type
	unaddressable                   // encoding/json calls no method of its pointer
	unscanned                       // its strings and floats are left to encoding/json: see Glance
	places        = 1 << iota
)

func (c *Checker) plan(t reflect.Type, at place) step {
	return layout.Memo(&c.plans[at], t, func() step { return (&planner{c, map[position]*step{}}).step(t, at) })
}

type position struct {
	typ reflect.Type
	at  place
}

// planner makes the steps of one type and of those that it contains.
type planner struct {
	*Checker
	begun map[position]*step
}

func (p *planner) step(t reflect.Type, at place) step {
	if known, ok := p.begun[position{t, at}]; ok {
		return *known
	}
	// A recursive type meets this stand-in for its own step, which is then never nil.
	var made step
	slot := new(step(func(w *walk, v reflect.Value) error { return made(w, v) }))
	p.begun[position{t, at}] = slot
	made = p.build(t, at)
	*slot = made
	return made
}

func (p *planner) build(t reflect.Type, at place) step {
	if p.format.Marshals(t) || p.format.Unmarshals(t) {
		at &^= unscanned
	}
	if p.format.MarshalsByValue(t) || p.format.Marshals(t) && at&unaddressable == 0 {
		return p.marshaler(t, at)
	}
	switch {
	case at&untyped != 0 || !p.format.Unmarshals(t):
		return p.plain(t, at)
	case p.format == layout.JSON && !p.format.Marshals(t):
		return p.rebuilt(at)
	}
	return both(p.plain(t, at), p.trial(at)) // Its method is given a form that it may not expect.
}

func (p *planner) plain(t reflect.Type, at place) step {
	switch t.Kind() {
	case reflect.Struct:
		return p.structStep(t, at)
	case reflect.Interface:
		return p.interfaceStep(t, at)
	case reflect.Pointer:
		return p.pointerStep(t, at)
	case reflect.Map:
		return p.mapStep(t, at)
	case reflect.Array:
		return elements(p.step(t.Elem(), at))
	case reflect.Slice:
		if t.Elem().Kind() == reflect.Uint8 && !p.format.Marshals(t.Elem()) {
			break
		}
		if each := elements(p.step(t.Elem(), at&^unaddressable)); each != nil {
			return followed(each)
		}
		return nil
	}
	if p.format == layout.JSON && at&unscanned == 0 {
		return jsonScalar(t, at)
	}
	return nil
}

func both(first, second step) step {
	switch {
	case first == nil:
		return second
	case second == nil:
		return first
	}
	return func(w *walk, v reflect.Value) error {
		if err := first(w, v); err != nil {
			return err
		}
		return second(w, v)
	}
}

func elements(each step) step {
	if each == nil {
		return nil
	}
	return nested(func(w *walk, v reflect.Value) error {
		for i := range v.Len() {
			if err := each(w, v.Index(i)); err != nil {
				return err
			}
		}
		return nil
	})
}

func (p *planner) interfaceStep(t reflect.Type, at place) step {
	c := p.Checker
	opaque := t.NumMethod() > 0 && at&untyped == 0 && p.format.Known()
	return func(w *walk, v reflect.Value) error {
		v = v.Elem()
		if !v.IsValid() {
			return nil
		}
		if opaque {
			return refuse(t, abstract)
		}
		if check := c.plan(v.Type(), untyped|unaddressable); check != nil {
			return check(w, v)
		}
		return nil
	}
}

func (p *planner) pointerStep(t reflect.Type, at place) step {
	target := p.step(t.Elem(), at&^unaddressable)
	format := p.format
	if at&untyped == 0 && format.Known() && format.Marshals(t.Elem()) && t.Elem() != layout.Time {
		target = both(target, p.notNull(t))
	}
	nullable := at&untyped == 0 && format.Known() && canBeNull(format, t.Elem())
	if target == nil && !nullable {
		return nil
	}
	return followed(func(w *walk, v reflect.Value) error {
		if target != nil {
			if err := target(w, v.Elem()); err != nil {
				return err
			}
		}
		if nullable && isNull(format, v.Elem()) {
			return refuse(t, pointsToNil)
		}
		return nil
	})
}

func canBeNull(format layout.Format, t reflect.Type) bool {
	switch t.Kind() {
	case reflect.Pointer, reflect.Interface, reflect.Map, reflect.Slice:
		return !format.Marshals(t)
	}
	return format == layout.CBOR && t == layout.Time
}

// isNull reports whether v, which has no cycle and whose type can be null, is written so.
func isNull(format layout.Format, v reflect.Value) bool {
	if k := v.Kind(); v.IsZero() || k != reflect.Pointer && k != reflect.Interface {
		return v.IsZero()
	}
	return canBeNull(format, v.Elem().Type()) && isNull(format, v.Elem())
}

func (p *planner) mapStep(t reflect.Type, at place) step {
	var key, keys step
	switch {
	case p.format != layout.JSON:
		key = p.step(t.Key(), at|unaddressable)
		k := t.Key().Kind()
		losesType := k == reflect.Interface || k == reflect.Pointer || at&untyped != 0 && k != reflect.String
		if p.format == layout.CBOR && losesType {
			keys = distinctKeys
		}
	case t.Key().Kind() == reflect.String:
		key = validUTF8
		if at&untyped == 0 && p.format.Unmarshals(t.Key()) { // It is written as it is, and read by its method.
			keys = p.rebuilt(at)
		}
	case at&untyped == 0 && p.format.Marshals(t.Key()) != p.format.Unmarshals(t.Key()):
		keys = p.trial(at)
	case at&untyped == 0 && p.format.Marshals(t.Key()):
		keys = p.readKeysBack(t)
	}
	value := p.step(t.Elem(), at|unaddressable)
	eachKey := eachEntry(t.Key(), key, reflect.Value.SetIterKey)
	eachValue := eachEntry(t.Elem(), value, reflect.Value.SetIterValue)
	entries := both(keys, both(eachKey, eachValue))
	if entries == nil {
		return nil
	}
	return followed(nested(entries))
}

// eachEntry checks a map's keys or values, which load copies into one variable of type t.
func eachEntry(t reflect.Type, check step, load func(reflect.Value, *reflect.MapIter)) step {
	if check == nil {
		return nil
	}
	return func(w *walk, v reflect.Value) error {
		part := reflect.New(t).Elem()
		for entries := v.MapRange(); entries.Next(); {
			load(part, entries)
			if err := check(w, part); err != nil {
				return err
			}
		}
		return nil
	}
}

// distinctKeys checks CBOR keys that are decoded without their type: each must
// come back as something that a map can be searched for, and no two as the same.
func distinctKeys(_ *walk, v reflect.Value) error {
	seen := make(map[any]bool, v.Len())
	for key := range v.Seq() {
		if key.Kind() == reflect.Interface {
			key = key.Elem()
		}
		var decoded any
		switch {
		case !key.IsValid():
		case key.Kind() == reflect.String:
			decoded = key.String()
		case key.Kind() == reflect.Bool:
			decoded = key.Bool()
		case key.CanFloat():
			decoded = key.Float()
		case key.CanInt() && key.Int() < 0:
			decoded = key.Int()
		case key.CanInt():
			decoded = uint64(key.Int()) //nolint:gosec // It is not negative.
		case key.CanUint():
			decoded = key.Uint()
		case key.Type() == layout.Time:
			decoded = key.Interface()
		default:
			return refuse(v.Type(), badKeys)
		}
		if seen[decoded] {
			return refuse(v.Type(), badKeys)
		}
		seen[decoded] = true
	}
	return nil
}
