# Try it: go run ./examples/kittens -config examples/kittens/cached.yaml
backend: ${CACHE_URL:-memory://}
defaults: { freshFor: 30s, expire: 1h, timeout: 500ms }
caches:
  kittens:
    defaults:
      freshFor: 10
      staleIfError: 1d
      jitter: 0.1
      tags: [pets]
      hold: { max: 5000 }
      lease: ${CACHE_LEASE:-0}
      near: { maxEntries: ${CACHE_NEAR:-0}, for: 5s }
