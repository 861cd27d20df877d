package check

import (
	"reflect"
	"slices"

	"github.com/cached/cached/internal/coder/layout"
)

func (p *planner) structStep(t reflect.Type, at place) step {
	s := p.structure(t)
	check := p.fields(s, at)
	if !p.format.Known() {
		return check
	}
	if len(s.Dropped) > 0 {
		check = both(check, p.dropped(s))
	}
	if len(s.Excluded) > 0 {
		check = both(check, excluded(s))
	}
	for _, pointer := range s.Pointers {
		check = both(check, p.embeddedPointer(s, pointer, at))
	}
	return check
}

func (p *planner) fields(s *structure, at place) step {
	type planned struct {
		layout.Field
		check step
		name  *member
	}
	var fields []planned
	for i, field := range s.Written {
		at := at
		if slices.ContainsFunc(s.Pointers, func(pointer layout.Field) bool { return field.Within(pointer) }) {
			at &^= unaddressable
		}
		if field.Quoted && isNumber(field.Type) {
			at &^= untyped
		}
		check := p.step(field.Type, at)
		saysZero := field.Type.Kind() == reflect.Pointer && field.Type.Implements(reflect.TypeFor[zeroer]())
		if field.OmitZero && saysZero && at&untyped == 0 {
			check = both(check, notOmitted)
		}
		if check != nil {
			fields = append(fields, planned{field, check, &s.members[i]})
		}
	}
	if fields == nil {
		return nil
	}
	return nested(func(w *walk, v reflect.Value) error {
		for i := range fields {
			field := &fields[i]
			if value := field.In(v); value.IsValid() && (!field.Optional || !value.IsZero()) {
				w.in = field.name
				if err := field.check(w, value); err != nil {
					return inField(err, s.typ, field.Name)
				}
			}
		}
		return nil
	})
}

type zeroer interface{ IsZero() bool }

func notOmitted(_ *walk, pointer reflect.Value) error {
	if z, ok := reflect.TypeAssert[zeroer](pointerTo(pointer.Elem())); ok && z.IsZero() {
		return refuse(pointer.Type(), pointsToNil)
	}
	return nil
}

// excluded notes the fields that hold data and that a tag leaves out.
func excluded(s *structure) step {
	return func(w *walk, v reflect.Value) error {
		for i := range s.Excluded {
			field := &s.Excluded[i]
			if !s.reported[field.Name].Load() && !layout.Bookkeeping(field.StructField) && layout.Holds(field.In(v)) {
				w.lose(s, field.Name)
			}
		}
		return nil
	}
}

// dropped refuses a struct that holds data only in fields that are not written, and notes one that holds it in both.
func (p *planner) dropped(s *structure) step {
	// Its JSON or text form shows that the type wants more kept than CBOR sees.
	strict := p.format == layout.CBOR && layout.JSON.Marshals(s.typ)
	return func(w *walk, v reflect.Value) error {
		keeps := false
		for i := 0; i < len(s.Written) && !keeps; i++ {
			keeps = layout.Holds(s.Written[i].In(v)) && !layout.Bookkeeping(s.Written[i].StructField)
		}
		for i := range s.Dropped {
			switch field := &s.Dropped[i]; {
			case !layout.Holds(field.In(v)):
			case strict:
				return refuse(s.typ, textOnly)
			case !keeps:
				return refuse(s.typ, emptied)
			default:
				w.lose(s, field.Name)
			}
		}
		return nil
	}
}

// embeddedPointer checks a pointer that the encoding shows only by the fields behind it.
func (p *planner) embeddedPointer(s *structure, pointer layout.Field, at place) step {
	var behind []layout.Field
	for _, field := range s.Written {
		if field.Within(pointer) {
			behind = append(behind, field)
		}
	}
	trial := p.trial(at)
	return func(w *walk, v reflect.Value) error {
		if !layout.Holds(pointer.In(v)) {
			if s.Positional && len(behind) > 0 && at&untyped == 0 {
				return refuse(s.typ, changed) // Its fields are written as nulls, which bring it into being.
			}
			return nil
		}
		shows := slices.ContainsFunc(behind, func(field layout.Field) bool {
			value := field.In(v)
			return value.IsValid() && (!field.Optional || s.Positional || layout.Holds(value))
		})
		switch {
		case at&untyped != 0:
		case !shows:
			w.lose(s, pointer.Name)
		case !pointer.IsExported(): // Few decoders can set it.
			return trial(w, v)
		}
		return nil
	}
}
