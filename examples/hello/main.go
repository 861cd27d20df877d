// Hello is the README's example.
package main

import (
	"context"
	"fmt"
	"time"

	"github.com/cached/cached"
)

var kittens = cached.MustNamed[string]("kittens", cached.Options{
	URL: "memory://", FreshFor: time.Minute, Expire: time.Hour,
})

func main() {
	kitten, err := kittens.GetOrElse(context.Background(), "tom", func(context.Context) (string, error) {
		return "Tom, a tabby", nil // Ask the database here.
	})
	fmt.Println(kitten, err)
}
