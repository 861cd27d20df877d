// Package check finds the values that a codec would not give back as they are.
//
// Where the format's rules are known, Inspect reads the value once, by a plan
// made for its type. Where they are not, Compare holds it against its decoded copy.
package check

import (
	"reflect"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/cached/cached/codec"
	"github.com/cached/cached/internal/coder/layout"
)

// Checker checks values for one codec. It is safe for concurrent use.
type Checker struct {
	format     layout.Format
	codec      codec.Codec
	plans      [places]sync.Map // of step, by reflect.Type
	structs    sync.Map         // of *structure, by reflect.Type
	marshalers sync.Map         // of bool, by reflect.Type
}

// New returns a Checker for c, which follows format's rules.
func New(format layout.Format, c codec.Codec) *Checker { return &Checker{format: format, codec: c} }

// Inspect checks the value that pointer points to, before it is encoded. It returns an
// error that wraps ErrAltered, or else the fields that the value would lose and can be stored without.
// In a format that is not Known, it looks only for cycles and endless nesting.
func (c *Checker) Inspect(pointer any) (Losses, error) {
	v := reflect.ValueOf(pointer)
	at := place(0)
	if v.Kind() == reflect.Pointer {
		v = v.Elem()
	} else {
		at = unaddressable
	}
	if !v.IsValid() {
		return nil, nil
	}
	check := c.plan(v.Type(), at)
	if check == nil {
		return nil, nil
	}
	var w walk
	err := check(&w, v)
	return w.losses, err
}

// structure is a struct's layout, and whether its losses have been reported.
type structure struct {
	layout.Struct
	typ      reflect.Type
	reported atomic.Bool
}

func (c *Checker) structure(t reflect.Type) *structure {
	return layout.Memo(&c.structs, t, func() *structure { return &structure{Struct: c.format.Struct(t), typ: t} })
}

// Losses are the fields that a value's structs would lose while keeping others.
type Losses []loss

type loss struct {
	of    *structure
	field string
}

// Report names the fields, for those structs that no earlier call has named.
func (l Losses) Report() (fields []string) {
	first := map[*structure]bool{}
	for _, lost := range l {
		if first[lost.of] || !lost.of.reported.Swap(true) {
			first[lost.of] = true
			fields = append(fields, fieldName(lost.of.typ, lost.field))
		}
	}
	return fields
}

const (
	// maxDepth is safely under the 10,000 levels at which the decoders give up.
	maxDepth = 9_000
	// Cycles are looked for only below this many references, so that ordinary values pay nothing.
	cycleDepth = 32
)

// walk is the state of one pass over a value.
type walk struct {
	depth, references int
	path              map[reference]bool
	losses            Losses
}

type reference struct {
	typ     reflect.Type
	address uintptr
	length  int
}

func (w *walk) lose(s *structure, field string) {
	if lost := (loss{s, field}); !s.reported.Load() && !slices.Contains(w.losses, lost) {
		w.losses = append(w.losses, lost)
	}
}

// nested runs inner one level of the encoding down.
func nested(inner step) step {
	return func(w *walk, v reflect.Value) error {
		if w.depth++; w.depth > maxDepth {
			return refuse(v.Type(), tooDeep)
		}
		err := inner(w, v)
		w.depth--
		return err
	}
}

// followed runs inner on a pointer, map or slice, unless it is nil or the walk is already inside it.
func followed(inner step) step {
	return func(w *walk, v reflect.Value) (err error) {
		if v.IsNil() {
			return nil
		}
		if w.references++; w.references > cycleDepth {
			err = w.track(inner, v)
		} else {
			err = inner(w, v)
		}
		w.references--
		return err
	}
}

func (w *walk) track(inner step, v reflect.Value) error {
	here := reference{typ: v.Type(), address: v.Pointer()}
	if v.Kind() == reflect.Slice {
		here.length = v.Len()
	}
	if w.path[here] {
		return refuse(v.Type(), cyclic)
	}
	if w.path == nil {
		w.path = map[reference]bool{}
	}
	w.path[here] = true
	defer delete(w.path, here)
	return inner(w, v)
}
