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
func eachField(data []byte, visit func(name, raw []byte) error) error {
	rest, ok := cutByte(data, '{')
	if !ok {
		return errSyntax
	}
	if after, ok := cutByte(rest, '}'); ok {
		return atEnd(after)
	}
	for {
		quoted, after := cutValue(rest)
		name, named := unquote(quoted)
		after, colon := cutByte(after, ':')
		raw, after := cutValue(after)
		if !named || !colon || len(raw) == 0 {
			return errSyntax
		}
		if err := visit(name, raw); err != nil {
			return err
		}
		if rest, ok = cutByte(after, ','); ok {
			continue
		}
		if after, ok = cutByte(after, '}'); ok {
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

func unquote(quoted []byte) ([]byte, bool) {
	if len(quoted) < 2 || quoted[0] != '"' || quoted[len(quoted)-1] != '"' {
		return nil, false
	}
	if len(quoted) == 3 {
		return quoted[1:2], true
	}
	var name string
	err := json.Unmarshal(quoted, &name)
	return []byte(name), err == nil
}

// cutValue splits data after its first JSON value. The value is empty if it does not end.
func cutValue(data []byte) (value, rest []byte) {
	data = skipSpace(data)
	depth := 0
	for i := 0; i < len(data); i++ {
		switch data[i] {
		case '"':
			if i = closingQuote(data, i); i < 0 {
				return nil, nil
			}
		case '{', '[':
			depth++
		case '}', ']':
			if depth == 0 {
				return data[:i], data[i:]
			}
			depth--
		case ',', ':', ' ', '\t', '\r', '\n':
			if depth == 0 {
				return data[:i], data[i:]
			}
		}
	}
	return nil, nil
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
	if data = skipSpace(data); len(data) > 0 && data[0] == c {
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
