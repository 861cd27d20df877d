package check

import (
	"bytes"
	"encoding/json"
	"math"
	"reflect"
	"strconv"
	"strings"
	"unicode/utf8"
)

var (
	numberType = reflect.TypeFor[json.Number]()
	rawType    = reflect.TypeFor[json.RawMessage]()
)

// jsonScalar returns the step for a type that JSON writes as a string or a number.
func jsonScalar(t reflect.Type, at place) step {
	zero := reflect.Zero(t)
	switch {
	case zero.CanFloat():
		return finite
	case t.Kind() == reflect.String && t != numberType:
		return validUTF8
	case at&untyped == 0:
		return nil
	case t == numberType:
		return marshaledNumbers
	case zero.CanInt(), zero.CanUint():
		return fitsFloat
	case t.Kind() == reflect.Slice:
		return noBytes
	}
	return nil
}

func isNumber(t reflect.Type) bool {
	if t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	zero := reflect.Zero(t)
	return zero.CanInt() || zero.CanUint() || zero.CanFloat() || t == numberType
}

func finite(_ *walk, v reflect.Value) error {
	if f := v.Float(); math.IsNaN(f) || math.IsInf(f, 0) {
		return refuse(v.Type(), notFinite)
	}
	return nil
}

func validUTF8(_ *walk, v reflect.Value) error {
	if !utf8.ValidString(v.String()) {
		return refuse(v.Type(), notUTF8)
	}
	return nil
}

// HasReplacement reports whether JSON has U+FFFD, which takes the place of invalid UTF-8.
func HasReplacement(data []byte) bool {
	return bytes.Contains(data, []byte(`\ufffd`)) || bytes.Contains(data, []byte("\ufffd"))
}

// RefuseRepaired refuses JSON in which invalid UTF-8 from a marshalling method was replaced. encoding/json
// escapes U+FFFD only then, so the escape is gone once the decoded copy is written.
func (c *Checker) RefuseRepaired(pointer any, data []byte) error {
	escape := []byte(`\ufffd`)
	if !bytes.Contains(data, escape) {
		return nil
	}
	t := reflect.TypeOf(pointer).Elem()
	got := reflect.New(t).Interface()
	if c.codec.Unmarshal(data, got) != nil {
		return refuse(t, undecodable)
	}
	if again, err := c.codec.Marshal(got); err == nil && bytes.Count(again, escape) < bytes.Count(data, escape) {
		return refuse(t, notUTF8)
	}
	return nil
}

func noBytes(_ *walk, v reflect.Value) error {
	if !v.IsNil() {
		return refuse(v.Type(), base64)
	}
	return nil
}

// fitsFloat wants a float64 that is the same integer, and is printed with the same digits.
func fitsFloat(_ *walk, v reflect.Value) error {
	var size uint64
	if v.CanUint() {
		size = v.Uint()
	} else {
		size = uint64(v.Int()) //nolint:gosec // Negation undoes the wrap.
		if v.Int() < 0 {
			size = -size
		}
	}
	if size <= 1<<53 {
		return nil
	}
	text := strconv.FormatUint(size, 10)
	if text != strconv.FormatFloat(float64(size), 'f', 0, 64) || !keepsDigits(text) {
		return refuse(v.Type(), rounded)
	}
	return nil
}

// marshaledNumbers checks the numbers in the JSON of a type that writes its own, such as big.Int.
func marshaledNumbers(_ *walk, v reflect.Value) error {
	data, err := json.Marshal(pointerTo(v).Interface())
	if err != nil || data[0] == '"' {
		return err
	}
	tokens := json.NewDecoder(bytes.NewReader(data))
	tokens.UseNumber()
	for token, end := tokens.Token(); end == nil; token, end = tokens.Token() {
		if number, ok := token.(json.Number); ok && !keepsDigits(string(number)) {
			return refuse(v.Type(), rounded)
		}
	}
	return nil
}

func keepsDigits(number string) bool {
	f, err := strconv.ParseFloat(number, 64)
	return err == nil && digits(number) == digits(strconv.FormatFloat(f, 'e', -1, 64))
}

// digits returns a number's significant digits.
func digits(number string) string {
	mantissa, _, _ := strings.Cut(strings.ToLower(number), "e")
	return strings.Trim(strings.Replace(mantissa, ".", "", 1), "-0")
}
