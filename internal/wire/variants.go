package wire

import (
	"encoding/base64"
	"strings"
)

// A key can hold several variants of its entry, for caches that cannot read each other's. The first is
// the entry as any reader knows it, and has the others in a field. A writer that
// knows nothing of that field drops them, and any removal reaches them all.

// Variants is Decode for every variant. One after the first that cannot be read is left out.
func Variants(data []byte) ([]Entry, error) {
	first, err := Decode(data)
	if err != nil {
		return nil, err
	}
	return first.Variants(), nil
}

// Variants returns e and its other variants, each by itself.
func (e *Entry) Variants() []Entry {
	variants := []Entry{*e}
	variants[0].Others = ""
	for text := range strings.SplitSeq(e.Others, ".") {
		data, err := base64.RawURLEncoding.DecodeString(text)
		if err != nil || len(data) == 0 {
			continue
		}
		if other, err := Decode(data); err == nil {
			other.Others = ""
			variants = append(variants, other)
		}
	}
	return variants
}

// Join returns the stored form of variants, or nil if there are none.
func Join(variants []Entry) []byte {
	if len(variants) == 0 {
		return nil
	}
	var others []byte
	for i := range variants[1:] {
		if i > 0 {
			others = append(others, '.')
		}
		others = base64.RawURLEncoding.AppendEncode(others, variants[1+i].Encode())
	}
	first := variants[0]
	first.Others = string(others)
	return first.Encode()
}
