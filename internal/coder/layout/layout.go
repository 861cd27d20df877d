// Package layout says how a format sees a Go type: which fields it writes and
// under what names, and which types marshal themselves.
package layout

import (
	"cmp"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"sync"
	"unicode"
)

// Format is a set of rules for encoding Go values.
type Format int

const (
	// Unknown is any other codec. It is taken to write the exported fields that no tag marks with "-".
	Unknown Format = iota
	// JSON is the rules of encoding/json.
	JSON
	// CBOR is the rules of package codec/cbor.
	CBOR

	formats = iota
)

// Known reports whether a value's fate can be told from these rules alone.
func (f Format) Known() bool { return f == JSON || f == CBOR }

// Field is a field of a struct, or of a struct that it embeds.
type Field struct {
	reflect.StructField // Its Index starts at the outer struct.

	Key      string // its name in the encoding
	Optional bool   // left out when it is zero
	OmitZero bool   // and also when its IsZero method says so
	Quoted   bool   // a JSON number that is written as a string
	tagged   bool
}

// In returns the field of v, or the zero Value if a nil embedded pointer is in the way.
func (f *Field) In(v reflect.Value) reflect.Value {
	for _, i := range f.Index {
		v = reflect.Indirect(v)
		if !v.IsValid() {
			break
		}
		v = v.Field(i)
	}
	return v
}

// Within reports whether f is one of the fields that outer embeds.
func (f *Field) Within(outer Field) bool {
	return len(f.Index) > len(outer.Index) && slices.Equal(f.Index[:len(outer.Index)], outer.Index)
}

// Struct lists a struct's fields, but for those that hold no data.
type Struct struct {
	Written    []Field
	Dropped    []Field // unexported, or hidden by another field of the same name
	Excluded   []Field // left out by a tag
	Pointers   []Field // embedded pointers, whose own fields are in the other lists
	Positional bool    // written as an array, without names
}

var structs [formats]sync.Map

// Struct returns the layout of the struct type t. Callers share it, and must not change it.
func (f Format) Struct(t reflect.Type) Struct {
	return Memo(&structs[f], t, func() Struct { return f.layOut(t) })
}

// Memo returns what m holds for t, and builds that if need be.
func Memo[T any](m *sync.Map, t reflect.Type, build func() T) T {
	found, ok := m.Load(t)
	if !ok {
		found, _ = m.LoadOrStore(t, build())
	}
	result, _ := found.(T)
	return result
}

func (f Format) layOut(t reflect.Type) Struct {
	var s Struct
	f.collect(&s, nil, []reflect.Type{t})
	if f == Unknown {
		return s
	}
	candidates := s.Written
	s.Written = nil
	for _, field := range candidates {
		if slices.ContainsFunc(candidates, field.hiddenBy) {
			s.Dropped = append(s.Dropped, field)
		} else {
			s.Written = append(s.Written, field)
		}
	}
	if blank, ok := t.FieldByName("_"); ok && f == CBOR {
		s.Positional = strings.Contains(blank.Tag.Get("cbor"), ",toarray")
	}
	return s
}

// hiddenBy reports whether other takes f's name, or ties with f so that neither is written.
func (f *Field) hiddenBy(other Field) bool {
	if other.Key != f.Key || slices.Equal(other.Index, f.Index) {
		return false
	}
	return len(other.Index) < len(f.Index) || len(other.Index) == len(f.Index) && (other.tagged || !f.tagged)
}

// badInName reports whether r makes encoding/json disregard a tag's name.
func badInName(r rune) bool {
	return !unicode.IsLetter(r) && !unicode.IsDigit(r) && (r < ' ' || r > '~' || strings.ContainsRune("\\\"'`", r))
}

// collect adds the fields of the last of outer, which the others embed at index.
func (f Format) collect(s *Struct, index []int, outer []reflect.Type) {
	for declared := range outer[len(outer)-1].Fields() {
		if Inert(declared) {
			continue
		}
		field, named := f.parse(declared)
		field.Index = slices.Concat(index, declared.Index)
		inner := field.Type
		if inner.Kind() == reflect.Pointer {
			inner = inner.Elem()
		}
		embeds := field.Anonymous && inner.Kind() == reflect.Struct
		switch {
		case f.Ignores(declared):
			s.Excluded = append(s.Excluded, field)
		case !embeds && !field.IsExported(), embeds && !named && slices.Contains(outer, inner):
			s.Dropped = append(s.Dropped, field)
		case !embeds, named, f == Unknown && f.Marshals(inner):
			s.Written = append(s.Written, field)
		default:
			if inner != field.Type {
				s.Pointers = append(s.Pointers, field)
			}
			f.collect(s, field.Index, append(slices.Clip(outer), inner))
		}
	}
}

// Ignores reports whether nobody expects field back: a tag excludes it, or it holds no data.
func (f Format) Ignores(field reflect.StructField) bool {
	return f.tag(field) == "-" || f == Unknown && strings.Contains(string(field.Tag), `:"-"`) || Inert(field)
}

func (f Format) tag(field reflect.StructField) string {
	switch f {
	case JSON:
		return field.Tag.Get("json")
	case CBOR:
		return cmp.Or(field.Tag.Get("cbor"), field.Tag.Get("json"))
	}
	return ""
}

func (f Format) parse(declared reflect.StructField) (field Field, named bool) {
	tag := f.tag(declared)
	name, rest, _ := strings.Cut(tag, ",")
	options := strings.Split(rest, ",")
	if f == JSON && strings.ContainsFunc(name, badInName) {
		name = ""
	}
	omitZero := slices.Contains(options, "omitzero")
	field = Field{
		StructField: declared,
		Key:         strconv.Quote(cmp.Or(name, declared.Name)),
		Optional:    omitZero || slices.Contains(options, "omitempty") && omitsEmpty(declared.Type),
		OmitZero:    omitZero,
		Quoted:      f == JSON && slices.Contains(options, "string"),
		tagged:      name != "" || f == CBOR && tag != "",
	}
	if n, err := strconv.Atoi(name); err == nil && f == CBOR && slices.Contains(options, "keyasint") {
		field.Key = strconv.Itoa(n)
	}
	if f == Unknown {
		field.Key += string(declared.Tag) // Any part of it may be the codec's.
	}
	return field, name != ""
}

func omitsEmpty(t reflect.Type) bool { return t.Kind() != reflect.Struct && t.Kind() != reflect.Array }
