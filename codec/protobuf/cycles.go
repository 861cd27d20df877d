package protobuf

import (
	"reflect"
	"sync"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/cached/cached/internal/coder/check"
)

// walk guards the library, which overflows the stack on a cycle and writes deeper messages than it reads.
// It goes by protoreflect, since extensions and all fields of the opaque API are private.
type walk struct {
	path map[proto.Message]bool
}

func (w *walk) message(m protoreflect.Message, depth int) error {
	descriptor := m.Descriptor()
	fields := openEnded(descriptor)
	extensible := descriptor.ExtensionRanges().Len() > 0
	if len(fields) == 0 && !extensible {
		return nil
	}
	if depth > check.CycleDepth {
		here := m.Interface()
		if w.path[here] || depth > check.MaxDepth {
			return check.Endless(reflect.TypeOf(here), w.path[here])
		}
		if w.path == nil {
			w.path = map[proto.Message]bool{}
		}
		w.path[here] = true
		defer delete(w.path, here)
	}
	for _, field := range fields {
		if m.Has(field) {
			if err := w.field(field, m.Get(field), depth+1); err != nil {
				return err
			}
		}
	}
	if extensible {
		return w.extensions(m, depth+1)
	}
	return nil
}

func (w *walk) extensions(m protoreflect.Message, depth int) (err error) {
	m.Range(func(field protoreflect.FieldDescriptor, v protoreflect.Value) bool {
		if field.IsExtension() && field.Message() != nil {
			err = w.field(field, v, depth)
		}
		return err == nil
	})
	return err
}

func (w *walk) field(field protoreflect.FieldDescriptor, v protoreflect.Value, depth int) error {
	switch {
	case field.IsMap():
		return w.entries(v.Map(), depth+1) // Each entry is a message too.
	case field.IsList():
		list := v.List()
		for i := range list.Len() {
			if err := w.message(list.Get(i).Message(), depth); err != nil {
				return err
			}
		}
		return nil
	}
	return w.message(v.Message(), depth)
}

func (w *walk) entries(m protoreflect.Map, depth int) (err error) {
	m.Range(func(_ protoreflect.MapKey, v protoreflect.Value) bool {
		err = w.message(v.Message(), depth)
		return err == nil
	})
	return err
}

var openFields sync.Map // of []protoreflect.FieldDescriptor, by protoreflect.MessageDescriptor

// openEnded returns the fields below which messages can nest without end. Most messages have none.
func openEnded(d protoreflect.MessageDescriptor) []protoreflect.FieldDescriptor {
	known, _ := openFields.Load(d)
	fields, ok := known.([]protoreflect.FieldDescriptor)
	if ok {
		return fields
	}
	bounded := map[protoreflect.MessageDescriptor]bool{}
	for i := range d.Fields().Len() {
		if field := d.Fields().Get(i); !isBounded(field.Message(), bounded) {
			fields = append(fields, field)
		}
	}
	openFields.Store(d, fields)
	return fields
}

// isBounded reports whether d, which may be nil, leads to no recursive or extensible message.
func isBounded(d protoreflect.MessageDescriptor, known map[protoreflect.MessageDescriptor]bool) bool {
	if d == nil {
		return true
	}
	if bounded, met := known[d]; met {
		return bounded
	}
	known[d] = false // That is the answer if it is met again from here.
	if d.ExtensionRanges().Len() > 0 {
		return false
	}
	for i := range d.Fields().Len() {
		if !isBounded(d.Fields().Get(i).Message(), known) {
			return false
		}
	}
	known[d] = true
	return true
}
