// Package wire is the stored format of an entry, which docs/format.md specifies.
package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strings"

	"github.com/klauspost/compress/s2"

	"github.com/cached/cached/backend"
)

const (
	// JSON is the name of the codec whose entries Node.js reads.
	JSON = "json"
	// MaxValue is the most bytes in a value, before compression.
	MaxValue = 64 << 20

	magic   = 0xC1 // starts neither JSON nor UTF-8
	version = 1

	plain      = 0
	compressed = 1

	// versioned goes before the codec's name in an entry that has a Version. To a
	// reader that knows of no versions, that makes it another codec's, and a miss.
	versioned = "v:"
)

// The writes after which a value may have come from a replica that had yet to see them.
const (
	AfterRemoval = "unset"
	AfterMark    = "mark"
)

var errEnvelope = errors.New("malformed binary entry")

// ValidName reports whether name can stand before the colon of name:key, so that no two caches' keys collide.
func ValidName(name string) bool { return name != "" && !strings.Contains(name, ":") }

// Entry is a stored entry. Times are Unix milliseconds, with 0 for none.
type Entry struct {
	FreshUntil int64
	ExpiresAt  int64
	KeepUntil  int64 // if it has a StaleIfError of its own
	Written    int64
	Took       int64 // milliseconds from the start of its producer until then
	NotFound   bool
	Tags       []Tag
	Claim      string // the token of the process that is loading the key
	ClaimUntil int64
	Lag        string // AfterRemoval, AfterMark or ""

	Value      []byte // nil if the entry has none
	Codec      string
	Compressed bool
	Shape      string // of the type that wrote the value, if it has fields
	Version    string // the writer's Options.Version
	Others     string // the key's other variants, encoded
}

// Tag is a tag with the version that it had when the entry's producer started.
type Tag struct{ Name, Version string }

// SetValue sets the encoded value, compressed if it is longer than above (0 = never) and shrinks.
func (e *Entry) SetValue(codec string, value []byte, above int) error {
	if len(value) > MaxValue {
		return fmt.Errorf("value of %d bytes is %w: the limit is 64 MiB", len(value), backend.ErrTooLarge)
	}
	if codec == JSON {
		var err error
		if value, err = oneLine(value); err != nil {
			return err
		}
	}
	e.Codec = codec
	e.Value = value
	e.Compressed = false
	if value == nil {
		e.Value = []byte{}
	}
	if above > 0 && len(value) > above {
		if packed := s2.EncodeBetter(nil, value); len(packed) < len(value) {
			e.Value = packed
			e.Compressed = true
		}
	}
	return nil
}

// Plain returns the value, decompressed.
func (e *Entry) Plain() ([]byte, error) {
	if !e.Compressed {
		return e.Value, nil
	}
	size, err := s2.DecodedLen(e.Value)
	if err != nil {
		return nil, err
	}
	if size > MaxValue {
		return nil, fmt.Errorf("compressed value of %d bytes is over the limit of 64 MiB", size)
	}
	return s2.Decode(nil, e.Value)
}

// Encode returns the stored form of e.
func (e *Entry) Encode() []byte {
	out := make([]byte, 0, len(e.Value)+128)
	if e.Value == nil {
		return append(e.appendFields(out), '}')
	}
	if e.Codec == JSON && !e.Compressed {
		out = e.appendFields(out)
		out = append(out, `,"`+e.valueField()+`":`...)
		out = append(out, e.Value...)
		return append(out, '}')
	}
	out = append(out, magic, version, plain)
	if e.Compressed {
		out[2] = compressed
	}
	if e.Version != "" {
		out = appendChunk(out, []byte(versioned+e.Codec))
	} else {
		out = appendChunk(out, []byte(e.Codec))
	}
	fields := append(e.appendFields(nil), '}')
	out = appendChunk(out, fields)
	return appendChunk(out, e.Value)
}

// Decoder is Decode or Skim.
type Decoder func(data []byte) (Entry, error)

// Decode parses a stored entry, whose Value then points into data and is not
// yet checked. An entry of an unknown version comes back empty.
func Decode(data []byte) (Entry, error) { return decode(data, false) }

// Skim is Decode, but takes a JSON value that follows a write time for the last field, as Encode has it.
// The result is right if its Value is valid JSON. Not searching for the value's end
// saves a tenth of a large hit.
func Skim(data []byte) (Entry, error) { return decode(data, true) }

func decode(data []byte, skim bool) (Entry, error) {
	if len(data) == 0 || data[0] != magic {
		return decodeJSON(data, skim)
	}
	if len(data) > 1 && data[1] != version {
		return Entry{}, nil
	}
	if len(data) < 3 || data[2] > compressed {
		return Entry{}, errEnvelope
	}
	codec, rest := cutChunk(data[3:])
	fields, rest := cutChunk(rest)
	value, rest := cutChunk(rest)
	if value == nil || len(rest) != 0 {
		return Entry{}, errEnvelope
	}
	e, err := decodeJSON(fields, false)
	if err != nil {
		return Entry{}, err
	}
	e.Codec = string(codec)
	e.Value = value
	e.Compressed = data[2] == compressed
	if e.Version != "" {
		e.Codec = strings.TrimPrefix(e.Codec, versioned)
	}
	return e, nil
}

func appendChunk(out, chunk []byte) []byte {
	out = binary.AppendUvarint(out, uint64(len(chunk)))
	return append(out, chunk...)
}

// cutChunk returns two nils if data does not start with a whole chunk.
func cutChunk(data []byte) (chunk, rest []byte) {
	size, n := binary.Uvarint(data)
	if n <= 0 || size > uint64(len(data[n:])) {
		return nil, nil
	}
	return data[n:][:size], data[n:][size:]
}
