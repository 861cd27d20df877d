package check

import (
	"errors"
	"fmt"
	"reflect"
)

// ErrAltered is wrapped by every refusal of a value.
var ErrAltered = errors.New("the codec cannot keep this value")

// A reason says what would happen to a value, and the cure.
type reason string

const (
	emptied reason = "would come back empty: " +
		"export its fields under names of their own, or give it methods that marshal and unmarshal it"
	textOnly reason = "would lose fields, as CBOR uses neither MarshalJSON nor MarshalText: " +
		"give it MarshalBinary and UnmarshalBinary, or use the JSON codec"
	notUTF8   reason = "is not valid UTF-8, so JSON would change it: use a []byte, or the CBOR or Raw codec"
	notFinite reason = "holds NaN or an infinity, which JSON lacks: leave it out, or use the CBOR codec"
	rounded   reason = "is inside an interface, where a number comes back as a float64 " +
		"and this one would lose digits: use a concrete type or a string"
	base64 reason = "is inside an interface, where it would come back as base64 text: " +
		"use a concrete type, or the CBOR codec"
	abstract reason = "is an interface with methods, which nothing can be decoded into: " +
		"use a concrete type, or tag the field \"-\""
	pointsToNil reason = "points to a value that is left out or written as null, and would come back nil: " +
		"use a nil pointer, or point to a value"
	badKeys     reason = "has keys that would not come back as they are: use strings or numbers of one type"
	cyclic      reason = "contains itself: clear the field that points back, or tag it \"-\""
	tooDeep     reason = "is nested too deeply to be decoded: flatten it"
	undecodable reason = "is written in a form that cannot be decoded into it: " +
		"use exported, concrete types, or give it methods that marshal and unmarshal it"
	unreadable reason = "has a value that it writes but cannot read, such as a date past the year 9999: " +
		"use another value or type, or another codec"
	changed reason = "would come back changed: give it methods that marshal and unmarshal it, or use another codec"
)

// refusal names types and fields only, since values and map keys may be secret.
type refusal struct {
	typ   reflect.Type
	why   reason
	field string
}

func refuse(t reflect.Type, why reason) error { return &refusal{typ: t, why: why} }

// NotFinite is the refusal of a t in which the codec itself found NaN or an infinity.
func NotFinite(t reflect.Type) error { return refuse(t, notFinite) }

// Endless is the refusal of a t that contains itself, or else is nested deeper than MaxDepth.
func Endless(t reflect.Type, cycle bool) error {
	if cycle {
		return refuse(t, cyclic)
	}
	return refuse(t, tooDeep)
}

// Final reports whether err is such that no codec should be given the value.
func Final(err error) bool {
	r, ok := errors.AsType[*refusal](err)
	return !ok || r.why == cyclic || r.why == tooDeep
}

func (r *refusal) Error() string {
	if r.field != "" {
		return fmt.Sprintf("%v: %v in field %s %s", ErrAltered, r.typ, r.field, r.why)
	}
	return fmt.Sprintf("%v: %v %s", ErrAltered, r.typ, r.why)
}

func (r *refusal) Unwrap() error { return ErrAltered }

// inField adds to a refusal the innermost field that it is about.
func inField(err error, owner reflect.Type, name string) error {
	if r, ok := errors.AsType[*refusal](err); ok && r.field == "" {
		r.field = fieldName(owner, name)
	}
	return err
}

func fieldName(owner reflect.Type, name string) string {
	if name == "" {
		return owner.String()
	}
	if owner.Name() == "" {
		return name
	}
	return owner.String() + "." + name
}
