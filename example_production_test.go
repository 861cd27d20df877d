package cached_test

import (
	"fmt"
	"time"

	"github.com/cached/cached"
)

// Options to start from in a service that has several instances.
func Example_production() {
	url := "memory://" // In production, redis://… or memcached://…
	opts := cached.Options{
		URL:          url,
		FreshFor:     time.Minute,            // An older value is served at once, and refreshed.
		Expire:       time.Hour,              // After this, callers wait for a load.
		NotFoundFor:  10 * time.Second,       // Remember ErrNotFound.
		Jitter:       0.1,                    // Values stored together do not go stale together.
		Timeout:      100 * time.Millisecond, // A slow cache server is a miss.
		LoadTimeout:  5 * time.Second,        // A hung origin is an error.
		StaleIfError: time.Hour,              // A failed load gets the expired value.
		SoftTimeout:  500 * time.Millisecond, // So does a slow one.
		MaxLoads:     20,                     // What the origin can take from one instance.
		StandbyFor:   10 * time.Second,       // Serve our own copies while the server fails.
		Lease:        2 * time.Second,        // One instance loads for all. Keep it below LoadTimeout.

		Near: cached.Near{MaxEntries: 10_000}, // Copies of hot keys, which Redis keeps in step.
	}
	kittens := cached.MustNamed[string]("kittens", opts)
	defer kittens.Close()

	fmt.Println(kittens.GetOrElse(ctx, "tom", fetchTom))
	// Output:
	// asking the origin
	// Tom <nil>
}
