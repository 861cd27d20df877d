backend: noop
defaults: { freshFor: 30s, expire: 1d, group: pets, replicaLag: 2s, audit: 0.01 }
caches:
  kittens:
    backend: { type: memory, maxEntries: 500 }
    defaults: { freshFor: 10 }
  puppies:
    mode: off
  toys:
    mode: shadow
    group: ""
    replica_lag: 0
    audit: 1
