package coder_test

import (
	"slices"
	"testing"
	"time"

	"github.com/cached/cached/codec"
	"github.com/cached/cached/codec/cbor"
)

type profile struct {
	ID          int64
	Name, Email string
	Score       float64
	Joined      time.Time
	Roles       []string
	Address     *struct{ Street, City string }
}

// BenchmarkEncode sets the checks beside the codec alone.
func BenchmarkEncode(b *testing.B) {
	tom := profile{7, "Tom Kitten", "tom@example.com", 4.5, moment, []string{"admin", "editor"}, &struct{ Street, City string }{"1 Hill Top", "Sawrey"}}
	for name, c := range (codecs{"json": codec.JSON, "cbor": cbor.Codec, "own": renamed{codec.JSON}}) {
		benchmarkEncode(b, name+"/struct", c, tom)
		benchmarkEncode(b, name+"/100-structs", c, slices.Repeat([]profile{tom}, 100))
		benchmarkEncode(b, name+"/object", c, object{"id": 7, "name": "Tom", "roles": []any{"admin", "editor"}, "address": object{"city": "Sawrey"}})
	}
}

func benchmarkEncode[V any](b *testing.B, name string, c codec.Codec, value V) {
	k := newTyped[V](c, func(string, ...any) {})
	if guarded, ok := c.(interface{ Unchecked() codec.Codec }); ok {
		c = guarded.Unchecked()
	}
	run := func(kind string, encode func(V) ([]byte, error)) {
		b.Run(name+kind, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				if _, err := encode(value); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
	run("/codec", func(v V) ([]byte, error) { return c.Marshal(&v) })
	run("/checked", k.Encode)
}
