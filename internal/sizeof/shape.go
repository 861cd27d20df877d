package sizeof

import (
	"reflect"
	"strings"
	"sync"
	"time"
)

// shape is what a walk needs to know of a type.
type shape struct {
	refers bool  // a value may refer to memory that counts
	locked bool  // a struct with a mutex
	fields []int // those of a struct that refer
}

var shapes sync.Map // of reflect.Type to *shape

func shapeOf(t reflect.Type) *shape {
	known, _ := shapes.Load(t)
	if s, ok := known.(*shape); ok {
		return s
	}
	s := new(shape)
	switch t.Kind() {
	case reflect.String, reflect.Slice, reflect.Map, reflect.Interface:
		s.refers = true
	case reflect.Pointer:
		s.refers = !isShared(t.Elem())
	case reflect.Array:
		s.refers = t.Len() > 0 && shapeOf(t.Elem()).refers
	case reflect.Struct:
		for i := range t.NumField() {
			field := t.Field(i).Type
			s.locked = s.locked || isMutex(field)
			if t.PkgPath() == lazyMessages && field.Kind() != reflect.Slice {
				continue // Its index is made under a reader.
			}
			if !isShared(t) && shapeOf(field).refers {
				s.refers = true
				s.fields = append(s.fields, i)
			}
		}
	}
	shapes.Store(t, s)
	return s
}

// lazyMessages is the package in which a protobuf message keeps the bytes of the fields that it has yet to decode.
const lazyMessages = "google.golang.org/protobuf/internal/protolazy"

// isShared reports whether what a t refers to belongs to the process, or changes under a reader.
func isShared(t reflect.Type) bool {
	switch pkg := t.PkgPath(); pkg {
	case "reflect", "internal/abi", "unique", "sync", "sync/atomic":
		return true
	case lazyMessages:
		return false
	default:
		// Each generated protobuf message points to the description of its type.
		return t == reflect.TypeFor[time.Location]() || strings.HasPrefix(pkg, "google.golang.org/protobuf/internal/")
	}
}

func isMutex(t reflect.Type) bool {
	if t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	return t == reflect.TypeFor[sync.Mutex]() || t == reflect.TypeFor[sync.RWMutex]()
}
