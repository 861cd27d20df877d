// Package fastjson is a JSON codec that decodes several times as fast as the
// default one. The two share a stored format, so a live cache can change between them.
//
// It decodes with github.com/goccy/go-json, which leans on package unsafe.
package fastjson

import (
	gojson "github.com/goccy/go-json"

	"github.com/cached/cached/codec"
)

// Codec is the fast JSON codec.
var Codec codec.Codec = fastCodec{codec.JSON}

// fastCodec encodes as the default codec does: writes are rare, and so the
// stored bytes are the same by construction.
type fastCodec struct{ codec.Codec }

func (fastCodec) Unmarshal(data []byte, v any) error { return gojson.Unmarshal(data, v) }
