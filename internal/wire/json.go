package wire

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"net/url"
	"strconv"
	"strings"
)

// maxMillis is a time far past any deadline, and safe to compute with.
const maxMillis = 1 << 53

// appendFields appends the opening brace and every field but the value.
func (e *Entry) appendFields(out []byte) []byte {
	freshUntil := e.FreshUntil
	if e.Value == nil {
		// With any other b, Node would return null for the entry instead of loading.
		freshUntil = 1
	}
	out = strconv.AppendInt(append(out, `{"b":`...), freshUntil, 10)
	if e.ExpiresAt != 0 {
		out = strconv.AppendInt(append(out, `,"x":`...), e.ExpiresAt, 10)
	}
	if e.NotFound {
		out = append(out, `,"n":true`...)
	}
	if len(e.Tags) > 0 {
		pairs := make([]string, len(e.Tags))
		for i, tag := range e.Tags {
			pairs[i] = url.QueryEscape(tag.Name) + "=" + url.QueryEscape(tag.Version)
		}
		out = fmt.Appendf(out, `,"t":"%s"`, strings.Join(pairs, "&"))
	}
	if e.Claim != "" {
		out = fmt.Appendf(out, `,"c":"%s","u":%d`, url.QueryEscape(e.Claim), e.ClaimUntil)
	}
	return out
}

func decodeJSON(data []byte) (Entry, error) {
	var e Entry
	if err := eachField(data, e.setField); err != nil {
		return Entry{}, err
	}
	return e, nil
}

func (e *Entry) setField(name, raw []byte) (err error) {
	switch string(name) {
	case "d":
		e.Value, e.Codec = raw, JSON
	case "b":
		e.FreshUntil, err = parseMillis(raw)
	case "x":
		e.ExpiresAt, err = parseMillis(raw)
	default:
		if !json.Valid(raw) {
			return errSyntax
		}
		return e.setRareField(string(name), raw)
	}
	return err
}

func (e *Entry) setRareField(name string, raw []byte) (err error) {
	switch name {
	case "n":
		e.NotFound = string(raw) == "true"
	case "u":
		e.ClaimUntil, err = parseMillis(raw)
	case "c":
		var text string
		if err = json.Unmarshal(raw, &text); err == nil {
			e.Claim, err = url.QueryUnescape(text)
		}
	case "t":
		e.Tags, err = parseTags(raw)
	}
	return err
}

func parseTags(raw []byte) ([]Tag, error) {
	var text string
	if err := json.Unmarshal(raw, &text); err != nil || text == "" {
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
	// ParseInt is quick, but unlike JSON it takes a plus sign and leading zeros.
	if ms, err := strconv.ParseInt(string(raw), 10, 64); err == nil && ms <= maxMillis && (raw[0] > '0' || string(raw) == "0") {
		return ms, nil
	}
	var ms float64
	if err := json.Unmarshal(raw, &ms); err != nil || ms == 0 {
		return 0, err
	}
	return int64(min(max(math.Floor(ms), 1), maxMillis)), nil
}

// oneLine returns JSON without line breaks, which would crash a Node reader.
func oneLine(value []byte) ([]byte, error) {
	if len(value) > 0 && !bytes.ContainsAny(value, "\r\n") {
		return value, nil
	}
	var compact bytes.Buffer
	err := json.Compact(&compact, value)
	return compact.Bytes(), err
}
