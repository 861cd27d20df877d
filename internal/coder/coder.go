// Package coder stands between a cache and its codec, and sees to it that what
// is decoded is what was encoded.
package coder

import (
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"sync"

	"github.com/cached/cached/codec"
	"github.com/cached/cached/internal/coder/check"
	"github.com/cached/cached/internal/coder/layout"
)

// ErrAltered is wrapped by the error for a value that the codec would empty or
// alter, or refuses for what it holds. That error never shows the value.
var ErrAltered = check.ErrAltered

// Coder encodes, decodes and copies values of one type, which it is given by pointer. It is safe for concurrent use.
type Coder struct {
	typ      reflect.Type
	codec    codec.Codec
	format   layout.Format
	ours     bool           // a codec of this module, whose rules are certain
	rules    *check.Checker // nil if the codec keeps all that it accepts
	copies   *check.Checker // compares a value with its decoded copy
	shape    func() string
	exact    func() bool // every value that is not refused comes back as it is
	embedded *embedded   // nil where rules is
	warn     func(message string, args ...any)
}

// New returns a Coder on c. It calls warn, with slog's arguments, once about each
// field whose data is left out of a value that is stored.
func New(typ reflect.Type, c codec.Codec, warn func(message string, args ...any)) *Coder {
	ours := isOurs(c)
	format := layout.Unknown
	if guarded, ok := c.(interface{ Unchecked() codec.Codec }); ok && ours {
		c = guarded.Unchecked() // One pass over the value is enough.
	}
	switch name := c.Name(); {
	case name == codec.JSON.Name():
		format = layout.JSON
	case ours && name == "cbor":
		format = layout.CBOR
	case ours:
		return &Coder{typ: typ, codec: c, ours: true, shape: func() string { return "" }}
	}
	return &Coder{
		typ: typ, codec: c, format: format, ours: ours, warn: warn,
		rules:    check.New(format, c),
		copies:   check.New(layout.Unknown, c),
		shape:    sync.OnceValue(func() string { return shapeOf(format, typ) }),
		exact:    sync.OnceValue(func() bool { return ours && isExact(format, typ) }),
		embedded: &embedded{format: format},
	}
}

// isOurs goes by the package's path, as importing the codecs would link their modules.
func isOurs(c codec.Codec) bool {
	rest, inside := strings.CutPrefix(reflect.TypeOf(c).PkgPath(), reflect.TypeOf(codec.JSON).PkgPath())
	return inside && slices.Contains([]string{"", "/cbor", "/fastjson", "/protobuf"}, rest)
}

// Name is the codec's name.
func (c *Coder) Name() string { return c.codec.Name() }

// IsStandardJSON reports whether the codec is known to write as encoding/json does, and to refuse what that refuses.
func (c *Coder) IsStandardJSON() bool { return c.ours && c.format == layout.JSON }

// Shape identifies the fields of the type's encoding, in at most 16 characters of the URL-safe
// base64 alphabet. It does not depend on the names of types. It is empty if the type holds no struct.
func (c *Coder) Shape() string { return c.shape() }

// Encode returns the value's bytes, or an error if they would not decode to it. A field that the
// type leaves out by its own choice is no error, but is warned of.
func (c *Coder) Encode(pointer any) (data []byte, err error) {
	defer recoverAs(&err)
	if c.rules == nil {
		return c.codec.Marshal(pointer)
	}
	data, losses, err := c.checked(pointer)
	if unsupported, ok := errors.AsType[*json.UnsupportedValueError](err); ok && unsupported.Value.CanFloat() {
		err = check.NotFinite(unsupported.Value.Type()) // It was behind a marshaller.
	}
	if errors.Is(err, ErrAltered) {
		return nil, fmt.Errorf("%v as %s: %w", c.typ, c.Name(), err)
	}
	if err != nil {
		return nil, err
	}
	if fields := losses.Report(); fields != nil {
		c.warn("values are stored without some of their fields, so a hit has those empty",
			"type", c.typ.String(), "fields", strings.Join(fields, ", "), "codec", c.Name())
	}
	return data, nil
}

// encodeFast encodes a value that raises no question, if it is one for encoding/json. It returns nil for any other.
func (c *Coder) encodeFast(v any) ([]byte, check.Losses) {
	if !c.IsStandardJSON() {
		return nil, nil
	}
	found, err := c.rules.Glance(v)
	if err != nil || found.Unreadable != nil {
		return nil, nil
	}
	data, err := c.codec.Marshal(v)
	if err != nil || check.HasReplacement(data) {
		return nil, nil
	}
	return data, found.Losses
}

// checked encodes v, unless it would not be decoded as it is.
func (c *Coder) checked(v any) ([]byte, check.Losses, error) {
	if data, losses := c.encodeFast(v); data != nil {
		return data, losses, nil
	}
	found, err := c.rules.Inspect(v)
	if err != nil {
		return c.reconsider(v, err)
	}
	losses := found.Losses
	data, err := c.codec.Marshal(v)
	switch {
	case err != nil && found.Unreadable != nil:
		err = methodError{err}
	case err != nil:
	case c.format == layout.Unknown:
		losses, err = c.copies.Compare(v, data)
	case found.Unreadable != nil:
		data, err = c.readable(data, found.Unreadable)
	}
	if err == nil && c.format == layout.JSON {
		err = c.rules.RefuseRepaired(v, data)
	}
	return data, losses, err
}

// reconsider encodes a value that the rules have refused, if its decoded copy proves them
// wrong. Someone else's JSON codec may keep more than encoding/json does.
func (c *Coder) reconsider(v any, refusal error) ([]byte, check.Losses, error) {
	if c.ours || check.Final(refusal) {
		return nil, nil, refusal
	}
	if _, cycle := c.copies.Inspect(v); cycle != nil {
		return nil, nil, refusal
	}
	data, err := c.codec.Marshal(v)
	if err != nil {
		return nil, nil, refusal
	}
	losses, err := c.copies.Compare(v, data)
	if err != nil {
		return nil, nil, refusal
	}
	return data, losses, nil
}

// Decode decodes data, whose writer had the given shape, into the zero value that v points to.
// Data of another shape does not fit if it lacks something that the type always has, or is not of it at all.
// An empty shape is that of a writer that names none, whose data is not checked.
func (c *Coder) Decode(data []byte, shape string, v any) (fits bool, err error) {
	err = unmarshal(c.codec, data, v)
	if shape == "" || shape == c.Shape() {
		return err == nil, err
	}
	if err == nil && samePositions(c.Shape(), shape) && c.complete(data, v) && !c.lacksEmbedded(v) {
		return true, nil
	}
	reflect.ValueOf(v).Elem().SetZero()
	return false, nil
}

func (c *Coder) complete(data []byte, v any) bool { return fitter{c.codec, c.format}.complete(data, v) }

func (c *Coder) lacksEmbedded(v any) bool {
	return c.embedded != nil && c.embedded.anyNil(reflect.ValueOf(v), map[address]bool{})
}

func unmarshal(c codec.Codec, data []byte, v any) (err error) {
	defer recoverAs(&err)
	return c.Unmarshal(data, v)
}

// copy makes the zero value that to points to a copy of what from points to, through the codec.
func (c *Coder) copy(to, from any) error {
	data, err := c.Encode(from)
	if failedInMethod(err) {
		err = fmt.Errorf("%w: %w", ErrAltered, err)
	}
	if errors.Is(err, ErrAltered) {
		return fmt.Errorf("%w; for copies, a method Clone() %v will also do", err, c.typ)
	}
	if err != nil {
		return err
	}
	return c.codec.Unmarshal(data, to)
}

// methodError is the error of a type's own marshalling.
type methodError struct{ error }

func (e methodError) Unwrap() error { return e.error }

// failedInMethod reports whether err is about one value, as a time past the year 9999, and not about its type.
func failedInMethod(err error) bool {
	return errors.As(err, new(methodError)) || errors.As(err, new(*json.MarshalerError))
}

func recoverAs(err *error) {
	if r := recover(); r != nil {
		*err = fmt.Errorf("panic: %v", r)
	}
}

// Clone returns a value that shares nothing with v: by v's own Clone method, or else through the codec.
func Clone[V any](c *Coder, v *V) (clone V, err error) {
	defer recoverAs(&err)
	if r := reflect.ValueOf(*v); !r.IsValid() || r.Kind() == reflect.Pointer && r.IsNil() {
		return *v, nil
	}
	own := *v // A method with a pointer receiver may change it.
	for _, receiver := range []any{own, &own} {
		if cloner, ok := receiver.(interface{ Clone() V }); ok {
			return cloner.Clone(), nil
		}
	}
	err = c.copy(&clone, &own)
	return clone, err
}
