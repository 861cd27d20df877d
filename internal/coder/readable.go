package coder

import (
	"bytes"
	"reflect"

	"github.com/cached/cached/internal/coder/layout"
)

// readable returns data, or another spelling of it, that can be decoded. If there is none, it returns refusal.
func (c *Coder) readable(data []byte, refusal error) ([]byte, error) {
	if unmarshal(c.codec, data, reflect.New(c.typ).Interface()) == nil {
		return data, nil
	}
	if c.format == layout.CBOR {
		// An optional type such as uuid.NullUUID writes no bytes when it is empty, and cannot read that.
		// A null leaves it zero without a call of its method.
		nulled := nullEmptyBytes(data)
		got := reflect.New(c.typ).Interface()
		if unmarshal(c.codec, nulled, got) == nil && c.complete(data, got) {
			return nulled, nil
		}
	}
	return nil, refusal
}

// nullEmptyBytes returns well-formed CBOR with a null for each empty byte string. See RFC 8949, section 3.
func nullEmptyBytes(data []byte) []byte {
	const (
		byteString = 2 // major types
		textString = 3
		emptyBytes = 0x40 // whole items
		null       = 0xf6
		oneByte    = 24 // sizes of an argument
		eightBytes = 27
		indefinite = 31
	)
	data = bytes.Clone(data)
	for rest := data; len(rest) > 0; {
		major, info := rest[0]>>5, int(rest[0]&0x1f)
		if rest[0] == emptyBytes {
			rest[0] = null
		}
		rest = rest[1:]
		argument := info
		if info >= oneByte && info <= eightBytes {
			size := 1 << (info - oneByte)
			argument = 0
			for _, b := range rest[:size] {
				argument = argument<<8 | int(b)
			}
			rest = rest[size:]
		}
		if (major == byteString || major == textString) && info != indefinite {
			rest = rest[argument:]
		}
	}
	return data
}
