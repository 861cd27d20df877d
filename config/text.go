package config

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"io/fs"
	"os"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

const maxFile = 1 << 20

// textOf returns a file's text, with no byte-order mark and with plain line ends.
func textOf(data []byte) (string, error) {
	if len(data) > maxFile {
		return "", errors.New("the file is over the limit of 1 MiB")
	}
	text := strings.TrimLeft(decode(data), "\uFEFF")
	text = strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(text)
	for i, r := range text {
		if r == utf8.RuneError || r == 0 {
			return "", &lineError{lineAt(text, i), errors.New("the text is not UTF-8 or UTF-16: save it as UTF-8")}
		}
	}
	return text, nil
}

// readFile reads no more than it takes to tell that a file is too large.
func readFile(path string) (data []byte, err error) {
	file, err := os.Open(path) //nolint:gosec // Reading the file that the caller names is the job.
	if err == nil {
		defer file.Close() //nolint:errcheck // It was only read.
		data, err = io.ReadAll(io.LimitReader(file, maxFile+1))
	}
	if onPath, ok := errors.AsType[*fs.PathError](err); ok {
		return nil, onPath.Err // The caller names the file.
	}
	return data, err
}

// decode knows UTF-16 by its byte-order mark, or by the zero in its first character.
func decode(data []byte) string {
	var order binary.ByteOrder
	switch {
	case len(data) < 2 || len(data)%2 == 1:
		return string(data)
	case bytes.HasPrefix(data, []byte{0xFF, 0xFE}), data[1] == 0:
		order = binary.LittleEndian
	case bytes.HasPrefix(data, []byte{0xFE, 0xFF}), data[0] == 0:
		order = binary.BigEndian
	default:
		return string(data)
	}
	units := make([]uint16, len(data)/2)
	for i := range units {
		units[i] = order.Uint16(data[2*i:])
	}
	return string(utf16.Decode(units))
}

func lineAt(text string, offset int) int {
	return 1 + strings.Count(text[:min(max(offset, 0), len(text))], "\n")
}
