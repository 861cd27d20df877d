backend: noop
defaults: { freshFor: 30s, expire: 1d }
caches:
  kittens:
    backend: { type: memory, maxEntries: 500 }
    defaults: { freshFor: 10 }
