// Package codec turns a cache's values into bytes and back.
// Codecs that need another module are in its subpackages.
package codec

import (
	"encoding/json"
	"fmt"
	"reflect"
)

// Codec is an encoding of values. Its methods are safe for concurrent use.
type Codec interface {
	// Name identifies the format. It is stored with each entry, and an entry of
	// another format is a miss. Codecs named "json" must write JSON: they read
	// each other's entries, and those of the Node.js cached package. A cache takes
	// them to keep what encoding/json keeps. With any other codec of yours, it
	// decodes each value that it stores, to see that nothing was lost.
	Name() string
	// Marshal encodes the value that v points to.
	Marshal(v any) ([]byte, error)
	// Unmarshal decodes all of data into the value that v points to.
	// It neither changes data nor keeps a reference to it.
	Unmarshal(data []byte, v any) error
}

var (
	// JSON is the default codec, on encoding/json.
	JSON Codec = jsonCodec{}

	// Raw stores strings and byte slices, and types made from them, as they are.
	// A nil slice comes back empty.
	Raw Codec = rawCodec{}
)

type jsonCodec struct{}

func (jsonCodec) Name() string                       { return "json" }
func (jsonCodec) Marshal(v any) ([]byte, error)      { return json.Marshal(v) }
func (jsonCodec) Unmarshal(data []byte, v any) error { return json.Unmarshal(data, v) }

type rawCodec struct{}

func (rawCodec) Name() string { return "raw" }

func (rawCodec) Marshal(v any) ([]byte, error) {
	switch value := reflect.Indirect(reflect.ValueOf(v)); {
	case value.Kind() == reflect.String:
		return []byte(value.String()), nil
	case isBytes(value):
		return value.Bytes(), nil
	}
	return nil, notRaw(v)
}

func (rawCodec) Unmarshal(data []byte, v any) error {
	switch value := reflect.Indirect(reflect.ValueOf(v)); {
	case value.CanSet() && value.Kind() == reflect.String:
		value.SetString(string(data))
	case value.CanSet() && isBytes(value):
		value.SetBytes(append([]byte{}, data...))
	default:
		return notRaw(v)
	}
	return nil
}

func isBytes(v reflect.Value) bool {
	return v.Kind() == reflect.Slice && v.Type().Elem().Kind() == reflect.Uint8
}

func notRaw(v any) error {
	return fmt.Errorf("codec: Raw takes a pointer to a string or a byte slice, not %T", v)
}
