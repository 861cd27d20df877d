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

func ExampleParse() {
	file, err := config.Parse([]byte(`{"backend": "memory://", "defaults": {"freshFor": "30s", "maxLoads": 8}}`))
	if err != nil {
		log.Fatal(err)
	}
	opts, err := file.Options("kittens")
	fmt.Println(opts.URL, opts.FreshFor, opts.MaxLoads, err)
	// Output: memory:// 30s 8 <nil>
}

func ExampleConfig_Names() {
	file, err := config.Parse([]byte(`
expire: 1h
caches:
  toys: { expire: 5m }
  kittens: { freshFor: 30s }
`))
	if err != nil {
		log.Fatal(err)
	}
	for _, name := range file.Names() {
		opts, _ := file.Options(name)
		fmt.Println(name, opts.Expire)
	}
	// Output:
	// kittens 1h0m0s
	// toys 5m0s
}
