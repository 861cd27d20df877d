package coder_test

import (
	"reflect"

	"github.com/cached/cached/codec"
	"github.com/cached/cached/internal/coder"
)

// typed is a coder that takes values, not pointers to them.
type typed[V any] struct{ *coder.Coder }

func newTyped[V any](c codec.Codec, warn func(string, ...any)) typed[V] {
	return typed[V]{coder.New(reflect.TypeFor[V](), c, warn)}
}

func (k typed[V]) Encode(v V) ([]byte, error) { return k.Coder.Encode(&v) }
func (k typed[V]) Clone(v V) (V, error)       { return coder.Clone(k.Coder, &v) }
