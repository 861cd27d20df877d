package cached_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/cached/cached"
)

// These are the steps of docs/start.md: from one process's memory to a fleet on a server.
func Example_start() {
	ctx := context.Background()
	cacheURL := "memory://" // A service has a URL such as redis://host here.
	db := shelter{"tom": "Tom, a tabby"}

	opts := cached.Options{URL: "memory://", Expire: time.Hour}

	opts.FreshFor = time.Minute
	opts.NotFoundFor = 10 * time.Second

	opts.URL = cacheURL
	opts.Timeout = 100 * time.Millisecond

	opts.Lease = 5 * time.Second
	opts.Near = cached.Near{MaxEntries: 10_000}

	opts.MaxLoads = 32
	opts.StandbyFor = 10 * time.Second
	opts.StaleIfError = time.Hour
	opts.SoftTimeout = 500 * time.Millisecond

	kittens, err := cached.New[string]("kittens", opts)
	if err != nil {
		log.Fatal(err)
	}
	defer kittens.Close()

	describe := func(ctx context.Context, id string) (string, error) {
		return kittens.GetOrElse(ctx, id, func(ctx context.Context) (string, error) {
			return db.find(ctx, id)
		})
	}
	edit := func(ctx context.Context, id, text string) error {
		if err := db.save(ctx, id, text); err != nil {
			return err
		}
		return kittens.Unset(ctx, id)
	}

	fmt.Println(describe(ctx, "tom"))
	fmt.Println(describe(ctx, "tom"))
	_ = edit(ctx, "tom", "Tom, a grey tabby")
	fmt.Println(describe(ctx, "tom"))
	for range 2 {
		_, err := describe(ctx, "rex")
		fmt.Println(errors.Is(err, cached.ErrNotFound))
	}
	// Output:
	// querying tom
	// Tom, a tabby <nil>
	// Tom, a tabby <nil>
	// querying tom
	// Tom, a grey tabby <nil>
	// querying rex
	// true
	// true
}

// shelter stands in for a database.
type shelter map[string]string

func (s shelter) find(_ context.Context, id string) (string, error) {
	fmt.Println("querying", id)
	text, found := s[id]
	if !found {
		return "", cached.ErrNotFound
	}
	return text, nil
}

func (s shelter) save(_ context.Context, id, text string) error {
	s[id] = text
	return nil
}
