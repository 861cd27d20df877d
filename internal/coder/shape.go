package coder

import (
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/cached/cached/internal/coder/layout"
)

// A shape is a hash of V's fields. If some are written by position, a hash of those follows.
// Shapes are stored: a change to their text costs every entry of an earlier release the slower decode.
const fieldsLength, positionsLength = 10, 6

func shapeOf(format layout.Format, t reflect.Type) string {
	d := describer{format: format, seen: map[reflect.Type]int{}}
	d.describe(t)
	switch {
	case !d.structs:
		return ""
	case d.positions == nil:
		return hash(d.text.String(), fieldsLength)
	}
	slices.Sort(d.positions)
	return hash(d.text.String(), fieldsLength) + hash(strings.Join(d.positions, ";"), positionsLength)
}

// samePositions reports whether the reader's arrays mean what the writer's did, which their data cannot show.
func samePositions(reader, writer string) bool {
	return len(reader) <= fieldsLength || len(writer) <= fieldsLength || reader[fieldsLength:] == writer[fieldsLength:]
}

func hash(text string, length int) string {
	sum := sha256.Sum256([]byte(text))
	return base64.RawURLEncoding.EncodeToString(sum[:])[:length]
}

// describer writes out all about a type that can change its encoding.
type describer struct {
	format    layout.Format
	text      strings.Builder
	seen      map[reflect.Type]int
	structs   bool
	positions []string
}

func (d *describer) describe(t reflect.Type) {
	if n, ok := d.seen[t]; ok {
		fmt.Fprintf(&d.text, "@%d", n)
		return
	}
	marshals := d.format.Marshals(t)
	if marshals {
		d.text.WriteString("own ")
	}
	switch t.Kind() {
	case reflect.Pointer, reflect.Slice, reflect.Array, reflect.Map:
		// Only a recursive type is met again from here, so a name given to []T changes nothing.
		d.seen[t] = len(d.seen)
		defer delete(d.seen, t)
		d.text.WriteString(t.Kind().String() + " ")
		if t.Kind() == reflect.Array {
			fmt.Fprintf(&d.text, "%d ", t.Len())
		}
		if t.Kind() == reflect.Map {
			d.describe(t.Key())
		}
		d.describe(t.Elem())
	case reflect.Struct:
		if marshals && layout.Standard(t) {
			d.text.WriteString(t.String())
			return
		}
		d.seen[t] = len(d.seen)
		d.structs = true
		d.fields(t, marshals)
	default:
		d.text.WriteString(t.Kind().String())
	}
}

func (d *describer) fields(t reflect.Type, marshals bool) {
	s := d.format.Struct(t)
	fields := slices.Clone(s.Written)
	if marshals {
		fields = append(fields, s.Dropped...) // Its method may write any of them.
	}
	if s.Positional {
		var names strings.Builder
		for _, field := range fields {
			names.WriteString(field.Key)
		}
		d.positions = append(d.positions, names.String())
	} else if d.format != layout.Unknown {
		slices.SortStableFunc(fields, func(a, b layout.Field) int { return strings.Compare(a.Key, b.Key) })
	}
	fmt.Fprintf(&d.text, "{%t %d", s.Positional, len(s.Pointers))
	for _, field := range fields {
		fmt.Fprintf(&d.text, ";%s %t %t ", field.Key, field.Optional, field.Quoted)
		d.describe(field.Type)
	}
	d.text.WriteString("}")
}
