// Package fastjson is a JSON codec that decodes several times as fast as the
// default one. The two share a stored format, so a live cache can change between them.
//
// It decodes with github.com/goccy/go-json, which leans on package unsafe.
// A type that holds a float32 is decoded by the default codec, at its speed.
package fastjson

import (
	"reflect"

	gojson "github.com/goccy/go-json"

	"github.com/cached/cached/codec"
	"github.com/cached/cached/internal/coder/layout"
)

// Codec is the fast JSON codec.
var Codec codec.Codec = fastCodec{codec.JSON}

// fastCodec encodes as the default codec does: writes are rare, and so the
// stored bytes are the same by construction.
type fastCodec struct{ codec.Codec }

// goccy reads a float32 as a float64 and narrows it, which rounds some wrongly and overflows the largest.
var misread = layout.Search{
	Format: layout.JSON,
	Match:  func(t reflect.Type) bool { return t.Kind() == reflect.Float32 },
}

func (c fastCodec) Unmarshal(data []byte, v any) error {
	if v != nil && misread.Finds(reflect.TypeOf(v)) {
		return c.Codec.Unmarshal(data, v)
	}
	return gojson.Unmarshal(data, v)
}
