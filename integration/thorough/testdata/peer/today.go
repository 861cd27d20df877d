//go:build today

package main

import (
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/cached/cached"
	"github.com/cached/cached/codec/protobuf"
)

func init() {
	codecs["protobuf"], types["message"] = protobuf.Codec, open[*wrapperspb.StringValue]
	setMode = func(cache any, name string) error {
		var mode cached.Mode
		must(mode.UnmarshalText([]byte(name)))
		return cache.(*cached.Cache[string]).SetMode(mode)
	}
}
