// Package cached is a cache that prefers stale data to a dog-pile.
//
// A service asks a named cache for a key and hands it a producer:
//
//	kittens := cached.MustNamed[Kitten]("kittens", cached.Options{
//		URL: "memory://", FreshFor: time.Minute, Expire: time.Hour,
//	})
//	kitten, err := kittens.GetOrElse(ctx, "tom", fetchTom)
//
// A fresh value is returned. A stale one is returned at once, while one refresh
// runs in the background. Simultaneous misses share one load. A backend that
// fails is a miss, not an error.
//
// The backends memory:// and noop:// are always there. For memcached or Redis,
// import the package of that name from this module, as with a database/sql
// driver. Package config reads [Options] from a file.
package cached
