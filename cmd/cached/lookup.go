package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/cached/cached"
	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/wire"
)

// entry is what a server holds for a key, and the library's judgement of it.
type entry struct {
	cached.EntryInfo
	stored wire.Entry
}

// view is a backend that reads through a function. It has no optional capability, so every read does.
type view struct {
	backend.Backend
	read func(ctx context.Context, key string) backend.Result
}

func (v view) Get(ctx context.Context, key string) ([]byte, bool, error) {
	r := v.read(ctx, key)
	return r.Value, r.Found, r.Err
}

// bestVariant returns the newest variant that has the service's version and codec, or else the newest of all.
func (t *target) bestVariant(variants []wire.Entry) wire.Entry {
	fitting := slices.DeleteFunc(slices.Clone(variants), func(v wire.Entry) bool {
		otherVersion := t.service.Version != "" && v.Version != t.service.Version
		otherCodec := t.service.Codec != nil && v.Value != nil && v.Codec != t.service.Codec.Name()
		return otherVersion || otherCodec
	})
	if len(fitting) == 0 {
		fitting = variants
	}
	return slices.MaxFunc(fitting, func(a, b wire.Entry) int { return cmp.Compare(a.Written, b.Written) })
}

// lookUp reads the key once, so that the value and the judgement are of the same entry.
func (c *command) lookUp(ctx context.Context, key string) (e entry, _ error) {
	t, err := c.open()
	if err != nil {
		return e, err
	}
	defer t.close()
	raw := c.fetch(ctx, t, t.stored(key))[0]
	if raw.Err != nil {
		return e, fmt.Errorf("%s: %w", t.server, raw.Err)
	}
	variants, _ := wire.Variants(raw.Value) // Inspect reports an entry that is corrupt.
	if len(variants) > 0 {
		e.stored = t.bestVariant(variants)
	}
	if len(variants) > 1 {
		raw.Value = e.stored.Encode()
		c.note(fmt.Sprintf("The key holds %d entries, for services that differ in version, codec or type. "+
			"This is the newest that fits.", len(variants)))
	}

	opts := c.options(t)
	opts.Backend = view{t.backend, func(ctx context.Context, name string) backend.Result {
		if name == t.stored(key) {
			return raw
		}
		return c.fetch(ctx, t, name)[0]
	}}
	// Where the file is silent, the service's code may have set these.
	opts.Version = cmp.Or(t.service.Version, e.stored.Version)
	opts.Codec = passThrough(cmp.Or(e.stored.Codec, wire.JSON))
	if t.service.Codec != nil {
		opts.Codec = passThrough(t.service.Codec.Name())
	}
	err = t.use(opts, func(cache *cache) (err error) {
		e.EntryInfo, err = cache.Inspect(ctx, key)
		return err
	})
	if t.service.Mode != cached.ModeOn {
		c.note(fmt.Sprintf("The file's mode is %s, in which the service serves nothing from the cache.",
			t.service.Mode))
	}
	if e.State == cached.EntryInvalidated && c.file == "" && c.group == "" {
		c.note("If the cache is in a group, give -group: without it the records of its tags seem lost.")
	}
	if e.State == cached.EntryOtherShape {
		e.State = cached.EntryCorrupt // Plain bytes fit every shape, unless they cannot be decoded at all.
	}
	return e, err
}

var reasons = map[cached.EntryState]string{
	cached.EntryAbsent:       "the server has no entry, so a read loads it",
	cached.EntryFresh:        "it is served, and a read starts no refresh",
	cached.EntryStale:        "it is served, and a read refreshes it",
	cached.EntryNotFound:     "the origin had no value, and a read gets ErrNotFound",
	cached.EntryKept:         "it has expired, and is served only if its load fails or passes SoftTimeout",
	cached.EntryExpired:      "it has no value to serve, so a read loads it",
	cached.EntryLoading:      "it has no value, only the lease of a process that set out to load it",
	cached.EntryInvalidated:  "a tag was invalidated or its record is lost, so a read loads it",
	cached.EntryOtherCodec:   "the file names another codec, so a read loads it",
	cached.EntryOtherVersion: "the file names another version, so a read loads it",
	cached.EntryCorrupt:      "it cannot be decoded, so a read loads it",
}
