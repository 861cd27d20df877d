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

// Findings are what Inspect learns of a value that it does not refuse.
type Findings struct {
	Losses Losses
	// Unreadable is the refusal of a part that cannot be written and read back on its own.
	// It holds only if the whole cannot be decoded, since the codec may leave that part out.
	Unreadable error
}

// Inspect checks the value that pointer points to, before it is encoded. A refusal wraps ErrAltered.
// In a format that is not Known, it looks only for cycles and endless nesting.
func (c *Checker) Inspect(pointer any) (Findings, error) { return c.inspect(pointer, 0) }

// Glance is Inspect for encoding/json, without the strings and floats. That fails on a float which Inspect
// would refuse, and leaves a sign of such a string: see HasReplacement. It saves 5% of a large Set.
func (c *Checker) Glance(pointer any) (Findings, error) { return c.inspect(pointer, unscanned) }

func (c *Checker) inspect(pointer any, at place) (Findings, error) {
	v := reflect.ValueOf(pointer)
	if v.Kind() == reflect.Pointer {
		v = v.Elem()
	} else {
		at |= unaddressable
	}
	if !v.IsValid() {
		return Findings{}, nil
	}
	check := c.plan(v.Type(), at)
	if check == nil {
		return Findings{}, nil
	}
	var w walk
	err := check(&w, v)
	return Findings{w.losses, w.unreadable}, err
}

// structure is a struct's layout, and which of its fields have been reported as lost.
// A type of another kind has one too, with no fields.
type structure struct {
	layout.Struct
	typ      reflect.Type
	members  []member                // of Written
	declared []reflect.StructField   // its own fields that can hold data
	private  bool                    // see keepsPrivate
	reported map[string]*atomic.Bool // by field name; "" is the value as a whole
}

func (c *Checker) structure(t reflect.Type) *structure {
	return layout.Memo(&c.structs, t, func() *structure {
		s := &structure{typ: t, reported: map[string]*atomic.Bool{"": {}}}
		if t.Kind() != reflect.Struct {
			return s
		}
		s.Struct = c.format.Struct(t)
		for _, field := range s.Written {
			s.members = append(s.members, member{s, field.Name})
		}
		for _, field := range slices.Concat(s.Written, s.Dropped, s.Excluded, s.Pointers) {
			s.reported[field.Name] = new(atomic.Bool)
		}
		for field := range t.Fields() {
			s.reported[field.Name] = new(atomic.Bool)
			if !layout.Inert(field) && !layout.Bookkeeping(field) {
				s.declared = append(s.declared, field)
			}
		}
		s.private = keepsPrivate(t)
		return s
	})
}

// Losses are the fields whose data a value would lose, and can be stored without.
type Losses []member

// member is a field of a struct type.
type member struct {
	of    *structure
	field string
}

// Report names the fields that no earlier call has named.
func (l Losses) Report() (fields []string) {
	if len(l) == 0 {
		return nil
	}
	reporting.Lock()
	defer reporting.Unlock()
	for _, lost := range l {
		if !lost.of.reported[lost.field].Swap(true) {
			fields = append(fields, fieldName(lost.of.typ, lost.field))
		}
	}
	return fields
}

// reporting keeps simultaneous calls from each naming some of the same fields.
var reporting sync.Mutex

const (
	// MaxDepth is safely under the 10,000 levels at which the decoders give up.
	MaxDepth = 9_000
	// CycleDepth spares ordinary values any cost: cycles are looked for only below this many references.
	CycleDepth = 32
)

// walk is the state of one pass over a value.
type walk struct {
	depth, references int
	path              map[reference]bool
	losses            Losses
	unreadable        error
	in                *member // the field that was entered last, or nil
}

type reference struct {
	typ     reflect.Type
	address uintptr
	length  int
}

func (w *walk) lose(s *structure, field string) {
	if lost := (member{s, field}); !s.reported[field].Load() && !slices.Contains(w.losses, lost) {
		w.losses = append(w.losses, lost)
	}
}

// noteUnreadable keeps the refusal of the first part that cannot be read back.
func (w *walk) noteUnreadable(t reflect.Type) {
	if w.unreadable != nil {
		return
	}
	w.unreadable = refuse(t, unreadable)
	if w.in != nil {
		w.unreadable = inField(w.unreadable, w.in.of.typ, w.in.field)
	}
}

// nested runs inner one level of the encoding down.
func nested(inner step) step {
	return func(w *walk, v reflect.Value) error {
		w.depth++
		if w.depth > MaxDepth {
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
		w.references++
		if w.references > CycleDepth {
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
