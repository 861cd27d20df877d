package memory_test

import (
	"context"
	"fmt"
	"log"

	"github.com/cached/cached"
	"github.com/cached/cached/memory"
)

func ExampleNew() {
	store, err := memory.New(memory.Options{
		MaxBytes: 1 << 20,
		Size: func(key string, value any) int {
			photo, _ := value.([]byte)
			return len(key) + len(photo)
		},
	})
	if err != nil {
		log.Fatal(err)
	}
	defer store.Close()
	photos := cached.MustNamed[[]byte]("photos", cached.Options{Backend: store})
	defer photos.Close()

	fmt.Println(photos.Set(context.Background(), "tom", make([]byte, 2<<20)))
	// Output: cached: "photos": set: value of 2097162 bytes is too large for MaxBytes 1048576
}
