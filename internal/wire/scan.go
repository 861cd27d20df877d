package wire

import (
	"bytes"
	"encoding/json"
	"errors"
)

var errSyntax = errors.New("not a JSON object")

// eachField calls visit with each field of the JSON object in data. It only
// finds where a value ends, and leaves checking it to visit, so that an entry's
// value is parsed once, by its codec.
//
// A field for which isLast reports true is taken to reach to the closing brace, and is not searched for its end.
func eachField(data []byte, isLast func(name []byte) bool, visit func(name, raw []byte) error) error {
	rest, ok := cutByte(data, '{')
	if !ok {
		return errSyntax
	}
	if after, ok := cutByte(rest, '}'); ok {
		return atEnd(after)
	}
	for {
		name, after, named := cutName(rest)
		cut := cutValue
		if isLast(name) {
			cut = cutLastValue
		}
		raw, after := cut(after)
		if !named || len(raw) == 0 {
			return errSyntax
		}
		if err := visit(name, raw); err != nil {
			return err
		}
		rest, ok = cutByte(after, ',')
		if ok {
			continue
		}
		after, ok = cutByte(after, '}')
		if ok {
			return atEnd(after)
		}
		return errSyntax
	}
}

func atEnd(rest []byte) error {
	if len(skipSpace(rest)) > 0 {
		return errSyntax
	}
	return nil
}

// cutName splits data after a field's name and its colon.
func cutName(data []byte) (name, rest []byte, ok bool) {
	if len(data) > 3 && data[0] == '"' && data[1] >= 'a' && data[2] == '"' && data[3] == ':' {
		return data[1:2], data[4:], true
	}
	quoted, rest := cutValue(data)
	rest, ok = cutByte(rest, ':')
	if !ok || len(quoted) == 0 || quoted[0] != '"' {
		return nil, nil, false
	}
	var text string
	err := json.Unmarshal(quoted, &text)
	return []byte(text), rest, err == nil
}

// structural has the bytes that can start or end something, outside a string.
var structural = [256]bool{
	'"': true, '{': true, '[': true, '}': true, ']': true, ',': true, ':': true,
	' ': true, '\t': true, '\r': true, '\n': true,
}

// cutValue splits data after its first JSON value. The value is empty if it does not end.
func cutValue(data []byte) (value, rest []byte) {
	data = skipSpace(data)
	depth := 0
	for i := 0; i < len(data); i++ {
		if !structural[data[i]] {
			continue
		}
		switch data[i] {
		case '"':
			i = closingQuote(data, i)
			if i < 0 {
				return nil, nil
			}
		case '{', '[':
			depth++
		case '}', ']':
			if depth == 0 {
				return data[:i], data[i:]
			}
			depth--
		default:
			if depth == 0 {
				return data[:i], data[i:]
			}
		}
	}
	return nil, nil
}

// cutLastValue splits data before its last byte.
func cutLastValue(data []byte) (value, rest []byte) {
	end := max(len(data)-1, 0)
	return data[:end], data[end:]
}

// closingQuote returns the index of the quote that ends the string opened at i, or -1.
func closingQuote(data []byte, i int) int {
	for {
		n := bytes.IndexByte(data[i+1:], '"')
		if n < 0 {
			return -1
		}
		i += n + 1
		escaped := false
		for j := i - 1; data[j] == '\\'; j-- {
			escaped = !escaped
		}
		if !escaped {
			return i
		}
	}
}

func cutByte(data []byte, c byte) (rest []byte, ok bool) {
	data = skipSpace(data)
	if len(data) > 0 && data[0] == c {
		return data[1:], true
	}
	return data, false
}

func skipSpace(data []byte) []byte {
	for len(data) > 0 && (data[0] == ' ' || data[0] == '\t' || data[0] == '\r' || data[0] == '\n') {
		data = data[1:]
	}
	return data
}
