package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"math"
	"strconv"
	"strings"

	rfc8949 "github.com/fxamacker/cbor/v2"
	"google.golang.org/protobuf/encoding/prototext"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/cached/cached/codec"
	"github.com/cached/cached/codec/cbor"
	"github.com/cached/cached/codec/protobuf"
	"github.com/cached/cached/internal/wire"
)

// passThrough stands in for the codec of that name, with a value's encoded bytes for the value.
type passThrough string

func (p passThrough) Name() string { return string(p) }

func (passThrough) Marshal(v any) ([]byte, error) { return codec.Raw.Marshal(v) }

// Unmarshal refuses what no type could be decoded from.
func (p passThrough) Unmarshal(data []byte, v any) (err error) {
	switch p.Name() {
	case wire.JSON:
		err = json.Unmarshal(data, new(json.RawMessage))
	case cbor.Codec.Name():
		err = cbor.Codec.Unmarshal(data, new(rfc8949.RawMessage))
	case protobuf.Codec.Name():
		_, err = protobufText(data)
	}
	return errors.Join(err, codec.Raw.Unmarshal(data, v))
}

// describe returns a value as one line for people. Bytes that it cannot make more of are a quoted string.
func describe(codecName string, data []byte) string {
	text, err := "", errors.ErrUnsupported
	switch codecName {
	case cbor.Codec.Name():
		text, err = cborText(data)
	case protobuf.Codec.Name():
		text, err = protobufText(data)
	}
	if err != nil {
		return strconv.Quote(string(data))
	}
	return text
}

func cborText(data []byte) (string, error) {
	limits := rfc8949.DiagOptions{MaxNestedLevels: 10_000, MaxArrayElements: math.MaxInt32, MaxMapPairs: math.MaxInt32}
	mode, err := limits.DiagMode()
	if err != nil {
		return "", err
	}
	return mode.Diagnose(data)
}

// protobufText gives fields by number, as those that a message with no fields does not know.
func protobufText(data []byte) (string, error) {
	var message *emptypb.Empty
	if err := protobuf.Codec.Unmarshal(data, &message); err != nil || message == nil {
		return "null", err
	}
	text, err := prototext.MarshalOptions{EmitUnknown: true}.Marshal(message)
	return "{" + string(text) + "}", err
}

func indented(value json.RawMessage) []string {
	var text bytes.Buffer
	if json.Indent(&text, value, "", "  ") != nil {
		return []string{strconv.Quote(string(value))}
	}
	return strings.Split(strings.TrimSpace(text.String()), "\n")
}
