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
// A [Producer] can run after the call that passed it has returned. It must not
// use a request's transaction or a router's context.
//
// # Backends
//
// The backends memory:// and noop:// are always there. For memcached or Redis,
// import the package of that name from this module, as with a database/sql
// driver. With no backend, a cache stores nothing. Package config reads
// [Options] from a file.
//
// # Where to look
//
//   - When a value changes: [Cache.Unset], [Cache.InvalidateTags] and [Cache.MarkStale].
//   - For many keys: [Cache.GetManyOrElse], [Cache.SetMany] and [NewBatchLoader].
//   - Inside a producer: [Override], [Previous] and [ErrNotFound].
//   - For several processes on one server: [Options.Lease] and [Near].
//   - To protect the origin: [Options.MaxLoads], [Options.StandbyFor],
//     [Options.StaleIfError] and [Options.SoftTimeout].
//   - To see what a cache is doing: [Cache.Stats], [Cache.Inspect] and [Observer].
//
// The manual is in the module's docs folder. Its first page is start.md.
package cached
