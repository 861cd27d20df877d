package wire

import (
	"bytes"
	"encoding/json"
	"errors"
	"math"
	"net/url"
	"slices"
	"strconv"
	"strings"
)

// maxMillis is a time far past any deadline, and safe to compute with.
const maxMillis = 1 << 53

// appendFields appends the opening brace and every field but the value.
func (e *Entry) appendFields(out []byte) []byte {
	freshUntil := e.FreshUntil
	if e.Value == nil || e.Version != "" {
		// With any other b, Node would return null for the entry instead of loading.
		freshUntil = 1
	}
	out = appendNumber(out, `{"b":`, freshUntil)
	if e.ExpiresAt != 0 {
		out = appendNumber(out, `,"x":`, e.ExpiresAt)
	}
	if e.KeepUntil != 0 {
		out = appendNumber(out, `,"k":`, e.KeepUntil)
	}
	if e.Written != 0 {
		out = appendNumber(out, `,"w":`, e.Written)
	}
	if e.Took != 0 {
		out = appendNumber(out, `,"g":`, e.Took)
	}
	if e.Version != "" {
		out = appendText(out, `,"v":`, url.QueryEscape(e.Version))
		out = appendNumber(out, `,"f":`, e.FreshUntil)
	}
	if e.Shape != "" {
		out = appendText(out, `,"s":`, url.QueryEscape(e.Shape))
	}
	if e.NotFound && e.Version != "" {
		out = append(out, `,"m":true`...)
	} else if e.NotFound {
		out = append(out, `,"n":true`...)
	}
	if len(e.Tags) > 0 {
		pairs := make([]string, len(e.Tags))
		for i, tag := range e.Tags {
			pairs[i] = url.QueryEscape(tag.Name) + "=" + url.QueryEscape(tag.Version)
		}
		out = appendText(out, `,"t":`, strings.Join(pairs, "&"))
	}
	if e.Claim != "" {
		out = appendText(out, `,"c":`, url.QueryEscape(e.Claim))
		out = appendNumber(out, `,"u":`, e.ClaimUntil)
	}
	if e.Lag != "" {
		out = appendText(out, `,"l":`, e.Lag)
	}
	if e.Others != "" {
		out = appendText(out, `,"o":`, e.Others)
	}
	return out
}

func appendNumber(out []byte, name string, n int64) []byte {
	out = append(out, name...)
	return strconv.AppendInt(out, n, 10)
}

// appendText takes text that needs no escapes.
func appendText(out []byte, name, text string) []byte {
	out = append(out, name...)
	out = append(out, '"')
	out = append(out, text...)
	return append(out, '"')
}

// valueField returns the name of the field that holds a JSON value.
func (e *Entry) valueField() string {
	if e.Version != "" {
		return "e"
	}
	return "d"
}

// fields is an entry being read. One with a version has its value, freshness and
// absence under names of their own, so that a reader that knows of no versions misses.
type fields struct {
	Entry
	value      []byte
	freshUntil int64
}

func decodeJSON(data []byte, skim bool) (Entry, error) {
	var f fields
	isLast := func(name []byte) bool { return skim && f.Written != 0 && string(name) == f.valueField() }
	if err := eachField(data, isLast, f.set); err != nil {
		return Entry{}, err
	}
	unused := f.value
	if f.Version != "" {
		unused = f.Value
		f.Value = f.value
		f.FreshUntil = f.freshUntil
	}
	if err := checkUnused(unused); err != nil {
		return Entry{}, err
	}
	if f.Value != nil {
		f.Codec = JSON
	}
	return f.Entry, nil
}

// checkUnused checks a value, which may be nil, that no codec will see.
func checkUnused(value []byte) error {
	if value != nil && !json.Valid(value) {
		return errSyntax
	}
	return nil
}

func (f *fields) set(name, raw []byte) (err error) {
	switch string(name) {
	case "d":
		err = checkUnused(f.Value)
		f.Value = raw
	case "b":
		f.FreshUntil, err = parseMillis(raw)
	case "f":
		f.freshUntil, err = parseMillis(raw)
	case "x":
		f.ExpiresAt, err = parseMillis(raw)
	case "k":
		f.KeepUntil, err = parseMillis(raw)
	case "w":
		f.Written, err = parseMillis(raw)
	case "g":
		f.Took, err = parseMillis(raw)
	case "u":
		f.ClaimUntil, err = parseMillis(raw)
	case "c":
		f.Claim, err = parseEscaped(raw)
	case "s":
		f.Shape, err = parseEscaped(raw)
	case "v":
		f.Version, err = parseEscaped(raw)
	case "o":
		f.Others, err = parseOthers(raw)
	case "t":
		f.Tags, err = parseTags(raw)
	case "e":
		err = checkUnused(f.value)
		f.value = raw
	default:
		if !json.Valid(raw) {
			return errSyntax
		}
		if string(name) == "l" {
			f.Lag = lags[string(raw)]
		}
		if (string(name) == "n" || string(name) == "m") && string(raw) == "true" {
			f.NotFound = true
		}
	}
	return err
}

// lags has the values of l. Anything else is some other writer's field.
var lags = map[string]string{`"` + AfterRemoval + `"`: AfterRemoval, `"` + AfterMark + `"`: AfterMark}

// parseOthers takes only what can be written back as it is. Anything else is some other writer's field.
func parseOthers(raw []byte) (string, error) {
	if text, ok := unquoted(raw); ok && !slices.ContainsFunc(text, needsParser) {
		return string(text), nil
	}
	if !json.Valid(raw) {
		return "", errSyntax
	}
	return "", nil
}

// parseText reads a string or null. Those that this package writes need no parser.
func parseText(raw []byte) (string, error) {
	unusual := func(c byte) bool { return c < ' ' || c > '~' || c == '"' || c == '\\' }
	if text, ok := unquoted(raw); ok && !slices.ContainsFunc(text, unusual) {
		return string(text), nil
	}
	var text string
	err := json.Unmarshal(raw, &text)
	return text, err
}

// unquoted returns what is between the quotes, if raw starts and ends with one.
func unquoted(raw []byte) (text []byte, ok bool) {
	last := len(raw) - 1
	if last <= 0 || raw[0] != '"' || raw[last] != '"' {
		return nil, false
	}
	return raw[1:last], true
}

func parseEscaped(raw []byte) (string, error) {
	text, err := parseText(raw)
	if err != nil {
		return "", err
	}
	return url.QueryUnescape(text)
}

func needsParser(c byte) bool { return c < '-' || c > '~' || c == '\\' }

func parseTags(raw []byte) ([]Tag, error) {
	text, err := parseText(raw)
	if err != nil || text == "" {
		return nil, err
	}
	var tags []Tag
	for pair := range strings.SplitSeq(text, "&") {
		name, version, _ := strings.Cut(pair, "=")
		name, nameErr := url.QueryUnescape(name)
		version, versionErr := url.QueryUnescape(version)
		if err := errors.Join(nameErr, versionErr); err != nil {
			return nil, err
		}
		tags = append(tags, Tag{name, version})
	}
	return tags, nil
}

// parseMillis reads a time that may be null or fractional. Only 0 and null mean none.
func parseMillis(raw []byte) (int64, error) {
	if ms, ok := parseDigits(raw); ok {
		return ms, nil
	}
	var ms float64
	if err := json.Unmarshal(raw, &ms); err != nil || ms == 0 {
		return 0, err
	}
	return int64(min(max(math.Floor(ms), 1), maxMillis)), nil
}

// parseDigits reads a whole number as JSON writes it, if it is too short to pass maxMillis.
func parseDigits(raw []byte) (n int64, ok bool) {
	if len(raw) > 15 || (raw[0] == '0' && len(raw) > 1) {
		return 0, false
	}
	for _, c := range raw {
		c -= '0'
		if c > 9 {
			return 0, false
		}
		n = n*10 + int64(c)
	}
	return n, true
}

// oneLine returns JSON without line breaks, which would crash a Node reader.
func oneLine(value []byte) ([]byte, error) {
	if len(value) > 0 && bytes.IndexByte(value, '\n') < 0 && bytes.IndexByte(value, '\r') < 0 {
		return value, nil
	}
	var compact bytes.Buffer
	err := json.Compact(&compact, value)
	return compact.Bytes(), err
}
