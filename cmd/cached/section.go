package main

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/cached/cached"
	"github.com/cached/cached/config"
)

// cache has a value's encoded bytes for the value, and so needs no type of the service's.
type cache = cached.Cache[[]byte]

// section is what is known of a cache. With no name, it is of every cache that the file does not list.
type section struct {
	name    string
	service cached.Options
}

// sections returns the cache that the arguments name, or else all that the file has, the one with no name last.
func (c *command) sections() ([]section, error) {
	if c.file == "" {
		return []section{{c.name, c.withFlags(cached.Options{URL: c.url})}}, nil
	}
	file, err := config.Load(c.file)
	if err != nil {
		return nil, badInput(err)
	}
	names := file.Names()
	unlisted := "any other cache"
	for slices.Contains(names, unlisted) {
		unlisted += "?"
	}
	if c.name != "" {
		if len(names) > 0 && !slices.Contains(names, c.name) {
			c.note(fmt.Sprintf("The file lists %q but not %q, which gets the top-level settings.", names, c.name))
		}
		names = nil
	}
	var all []section
	for _, name := range append(names, c.name) {
		opts, err := file.Options(cmp.Or(name, unlisted))
		if err != nil {
			return nil, badInput(err)
		}
		all = append(all, section{name, c.withFlags(opts)})
	}
	return all, nil
}

// withFlags lets the flags override a file, as the service's code can.
func (c *command) withFlags(service cached.Options) cached.Options {
	if c.prefix != nil {
		service.Prefix = *c.prefix
	}
	service.Group = cmp.Or(c.group, service.Group)
	service.ReplicaLag = cmp.Or(c.replicaLag, service.ReplicaLag)
	return service
}

// use runs f on a cache of the section's name with opts, and closes it.
func (s section) use(opts cached.Options, f func(*cache) error) error {
	cache, err := cached.New[[]byte](cmp.Or(s.name, "cached"), opts)
	if err != nil {
		return badInput(err)
	}
	return errors.Join(f(cache), cache.Close())
}

func label(name string) string {
	if name == "" {
		return "any other"
	}
	return fmt.Sprintf("%q", name)
}
