// Package protobuf is a codec for generated Protocol Buffers messages, on google.golang.org/protobuf.
// Importing it also lets a config file say "codec: protobuf".
// The Node.js cached package cannot read its entries.
package protobuf

import (
	"fmt"
	"reflect"

	"google.golang.org/protobuf/proto"

	"github.com/cached/cached/codec"
	"github.com/cached/cached/internal/coder"
	"github.com/cached/cached/internal/coder/check"
)

// Codec stores a pointer to a generated message in the binary wire format, with the
// fields that this program does not know. A nil pointer comes back nil.
var Codec codec.Codec = protoCodec{}

func init() { coder.Register(Codec.Name(), Codec) }

// nilMessage tells nil from an empty message, which has no bytes. No message starts with field number 0.
const nilMessage = "\x00"

const dynamic = "google.golang.org/protobuf/types/dynamicpb"

type protoCodec struct{}

func (protoCodec) Name() string { return "protobuf" }

func (protoCodec) Marshal(v any) ([]byte, error) {
	message, variable, err := messageAt(v)
	if err != nil {
		return nil, err
	}
	if !message.ProtoReflect().IsValid() {
		return []byte(nilMessage), nil
	}
	if variable.IsValid() && variable.Type().Elem().PkgPath() == dynamic {
		const why = "cannot be decoded without its descriptor: use a generated message"
		return nil, fmt.Errorf("%w: %T %s", check.ErrAltered, message, why)
	}
	if err := new(walk).message(message.ProtoReflect(), 0); err != nil {
		return nil, err
	}
	data, err := proto.Marshal(message)
	if err != nil {
		const why = "needs its required fields, and valid UTF-8 in its strings"
		return nil, fmt.Errorf("%w: %T %s: %w", check.ErrAltered, message, why, err)
	}
	return data, nil
}

func (protoCodec) Unmarshal(data []byte, v any) error {
	message, variable, err := messageAt(v)
	switch {
	case err != nil:
		return err
	case !variable.IsValid():
	case string(data) == nilMessage:
		variable.SetZero()
		return nil
	default:
		variable.Set(reflect.New(variable.Type().Elem()))
		message, _ = reflect.TypeAssert[proto.Message](variable)
	}
	return proto.Unmarshal(data, message)
}

// messageAt takes a message, or a pointer to a variable that holds one. Then it returns that variable too.
func messageAt(v any) (proto.Message, reflect.Value, error) {
	if pointer := reflect.ValueOf(v); pointer.Kind() == reflect.Pointer && !pointer.IsNil() {
		if message, ok := v.(proto.Message); ok {
			return message, reflect.Value{}, nil
		}
		if variable := pointer.Elem(); variable.Kind() == reflect.Pointer {
			if message, ok := reflect.TypeAssert[proto.Message](variable); ok {
				return message, variable, nil
			}
		}
	}
	const rule = "the cache's type must be a pointer to a generated message"
	return nil, reflect.Value{}, fmt.Errorf("protobuf: %s, and the codec was given %T", rule, v)
}
