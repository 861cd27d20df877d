package protobuf_test

import (
	"context"
	"fmt"
	"log"

	"google.golang.org/protobuf/types/known/structpb"

	"github.com/cached/cached"
	"github.com/cached/cached/codec/protobuf"
)

func Example() {
	// A server always gets its values through the codec. Memory does with Copy.
	opts := cached.Options{URL: "memory://", Copy: true, Codec: protobuf.Codec}
	settings, err := cached.New[*structpb.Value]("settings", opts)
	if err != nil {
		log.Fatal(err)
	}
	defer settings.Close()

	ctx, stored := context.Background(), structpb.NewStringValue("tabby")
	_ = settings.Set(ctx, "coat", stored)

	coat, _, err := settings.Get(ctx, "coat")
	fmt.Println(coat.GetStringValue(), err, "same pointer:", coat == stored)
	// Output: tabby <nil> same pointer: false
}
