//go:build today

package main

import (
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/cached/cached/codec/protobuf"
)

func init() {
	codecs["protobuf"], types["message"] = protobuf.Codec, open[*wrapperspb.StringValue]
}
