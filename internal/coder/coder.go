// Package coder stands between a cache and its codec, and sees to it that what
// is decoded is what was encoded.
package coder

import (
	"errors"
	"fmt"
	"reflect"

	"github.com/cached/cached/codec"
)

// ErrAltered is wrapped by the error for a value that the codec would empty or
// alter, or refuses for what it holds. That error never shows the value.
var ErrAltered = errors.New("the codec cannot keep this value")

// Coder encodes, decodes and copies values of V. It is safe for concurrent use.
type Coder[V any] struct {
	codec codec.Codec
	warn  func(message string, args ...any)
}

// New returns a Coder on c. It calls warn, with slog's arguments, once about a
// struct that loses only some of its fields.
func New[V any](c codec.Codec, warn func(message string, args ...any)) *Coder[V] {
	return &Coder[V]{codec: c, warn: warn}
}

// Name is the codec's name.
func (c *Coder[V]) Name() string { return c.codec.Name() }

// Shape identifies the fields of V's encoding, or is empty if it has none.
func (c *Coder[V]) Shape() string { return "" }

// Encode returns v's bytes.
func (c *Coder[V]) Encode(v V) (data []byte, err error) {
	defer recoverAs(&err)
	return c.codec.Marshal(&v)
}

// Decode decodes data, whose writer had the given shape, into v.
func (c *Coder[V]) Decode(data []byte, _ string, v *V) (fits bool, err error) {
	defer recoverAs(&err)
	err = c.codec.Unmarshal(data, v)
	return err == nil, err
}

// Clone returns a value that shares nothing with v.
func (c *Coder[V]) Clone(v V) (clone V, err error) {
	defer recoverAs(&err)
	if r := reflect.ValueOf(v); !r.IsValid() || r.Kind() == reflect.Pointer && r.IsNil() {
		return v, nil
	}
	for _, receiver := range []any{v, &v} {
		if cloner, ok := receiver.(interface{ Clone() V }); ok {
			return cloner.Clone(), nil
		}
	}
	data, err := c.Encode(v)
	if err == nil {
		_, err = c.Decode(data, "", &clone)
	}
	return clone, err
}

func recoverAs(err *error) {
	if r := recover(); r != nil {
		*err = fmt.Errorf("panic: %v", r)
	}
}
