package config_test

import (
	"fmt"
	"log"

	"github.com/cached/cached"
	"github.com/cached/cached/config"
)

func ExampleLoad() {
	file, err := config.Load("testdata/cached.yaml")
	if err != nil {
		log.Fatal(err)
	}
	opts, err := file.Options("kittens")
	if err != nil {
		log.Fatal(err)
	}
	kittens := cached.MustNamed[string]("kittens", opts)
	defer kittens.Close()

	fmt.Println(opts.URL, kittens.Defaults().FreshFor, kittens.Defaults().Expire)
	// Output: memory://?max_entries=500 10s 24h0m0s
}
