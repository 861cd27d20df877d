package cachedhttp

import (
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"time"

	"github.com/cached/cached/cachedhttp/internal/rfc9111"
)

// entryCodec writes an entry as docs/format.md says:
// numbers are varints, and each string and list has its length before it.
type entryCodec struct{}

var errMalformed = errors.New("malformed stored response")

func (entryCodec) Name() string { return "http1" }

// The bits of an entry's flags.
const (
	strictFlag = 1 << iota
	neverStaleFlag
	publicFlag
)

func (entryCodec) Marshal(v any) ([]byte, error) {
	pointer, ok := v.(**entry)
	if !ok || *pointer == nil {
		return nil, fmt.Errorf("cannot encode a %T that is no response", v)
	}
	e := *pointer
	p := &e.Policy
	var flags int64
	if e.Strict {
		flags |= strictFlag
	}
	if p.NeverStale {
		flags |= neverStaleFlag
	}
	if p.Public {
		flags |= publicFlag
	}
	out := make([]byte, 0, len(e.Body)+512)
	for _, n := range []int64{
		int64(e.Status), flags, p.Received.UnixNano(),
		int64(p.InitialAge), int64(p.Lifetime), int64(p.WhileRefresh), int64(p.OnError),
	} {
		out = binary.AppendVarint(out, n)
	}
	out = appendString(out, e.Variant)
	out = appendStrings(out, e.Vary)
	out = appendStrings(out, e.Adds)
	out = binary.AppendVarint(out, int64(len(e.Header)))
	for _, name := range slices.Sorted(maps.Keys(e.Header)) {
		out = appendString(out, name)
		out = appendStrings(out, e.Header[name])
	}
	return appendString(out, e.Body), nil
}

func appendString[T string | []byte](out []byte, text T) []byte {
	return append(binary.AppendVarint(out, int64(len(text))), text...)
}

func appendStrings(out []byte, list []string) []byte {
	out = binary.AppendVarint(out, int64(len(list)))
	for _, text := range list {
		out = appendString(out, text)
	}
	return out
}

func (entryCodec) Unmarshal(data []byte, v any) error {
	pointer, ok := v.(**entry)
	if !ok {
		return fmt.Errorf("cannot decode a response into a %T", v)
	}
	d := decoder{rest: data}
	e := &entry{Status: int(d.number()), Header: http.Header{}}
	flags := d.number()
	e.Strict = flags&strictFlag != 0
	e.Policy = rfc9111.Policy{
		Received:     time.Unix(0, d.number()),
		InitialAge:   time.Duration(d.number()),
		Lifetime:     time.Duration(d.number()),
		WhileRefresh: time.Duration(d.number()),
		OnError:      time.Duration(d.number()),
		NeverStale:   flags&neverStaleFlag != 0,
		Public:       flags&publicFlag != 0,
	}
	e.Variant = string(d.bytes())
	e.Vary = d.strings()
	e.Adds = d.strings()
	for range d.length() {
		name := string(d.bytes())
		e.Header[name] = d.strings()
	}
	// Unlike a codec for any use, this one may keep data:
	// a cache gives each read bytes of its own, and never changes them.
	e.Body = slices.Clip(d.bytes())
	if d.failed || len(d.rest) > 0 || e.Status < 200 || e.Status > 999 {
		return errMalformed
	}
	*pointer = e
	return nil
}

// decoder returns zeros once it has failed.
type decoder struct {
	rest   []byte
	failed bool
}

func (d *decoder) number() int64 {
	n, size := binary.Varint(d.rest)
	if size <= 0 {
		d.rest, d.failed = nil, true
		return 0
	}
	d.rest = d.rest[size:]
	return n
}

// length reads the number of bytes or items that follow.
func (d *decoder) length() int {
	n := d.number()
	if n < 0 || n > int64(len(d.rest)) {
		d.rest, d.failed = nil, true
		return 0
	}
	return int(n)
}

func (d *decoder) bytes() []byte {
	n := d.length()
	taken := d.rest[:n]
	d.rest = d.rest[n:]
	return taken
}

func (d *decoder) strings() (list []string) {
	for range d.length() {
		list = append(list, string(d.bytes()))
	}
	return list
}
