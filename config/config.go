// Package config reads the options of named caches from a YAML or JSON file,
// so that an operator can change a cache's backend with no rebuild:
//
//	backend: ${CACHE_URL:-memory://}
//	defaults: { freshFor: 30s, expire: 1h, timeout: 100ms }
//	caches:
//	  kittens:
//	    backend: { type: memcached, hosts: ["127.0.0.1:11211"], poolSize: 15 }
//	    defaults: { freshFor: 10, timeout: 50 }
//
// It imports all four backends. docs/config.md lists every key.
package config

import (
	"errors"
	"fmt"
	"slices"

	"github.com/cached/cached"
	"github.com/cached/cached/internal/wire"
)

// Config is a file that has been read and checked. It is safe for concurrent use.
type Config struct {
	top    cached.Options
	caches map[string]cached.Options
}

// Load reads the file at path, and the environment variables that it names.
// An error gives the file, the line and the key. Load needs no server to be up.
func Load(path string) (*Config, error) {
	c, err := load(path)
	if at, ok := errors.AsType[*lineError](err); ok {
		return nil, fmt.Errorf("config: %s:%d: %w", path, at.line, at.err)
	} else if err != nil {
		return nil, fmt.Errorf("config: %s: %w", path, err)
	}
	return c, nil
}

func load(path string) (*Config, error) {
	text, err := readText(path)
	if err != nil {
		return nil, err
	}
	root, err := parse(path, text)
	if err != nil {
		return nil, err
	}
	c := &Config{caches: map[string]cached.Options{}}
	// The caches start from the top-level settings, wherever in the file those stand.
	var caches []value
	err = readSection(root, &c.top, fields{"caches": func(v value) (err error) {
		caches, err = v.entries(func(name string) string { return name })
		return err
	}})
	if err != nil {
		return nil, err
	}
	for _, section := range caches {
		opts := c.top
		if err := errors.Join(section.wrap(checkName(section.key)), readSection(section, &opts, nil)); err != nil {
			return nil, err
		}
		c.caches[section.key] = opts
	}
	return c, nil
}

// Options returns the options of the cache of that name, for [cached.Named] or
// [cached.New]. A name that the file does not list gets the top-level settings.
func (c *Config) Options(name string) (cached.Options, error) {
	if err := checkName(name); err != nil {
		return cached.Options{}, fmt.Errorf("config: %q: %w", name, err)
	}
	opts, listed := c.caches[name]
	if !listed {
		opts = c.top
	}
	opts.Tags = slices.Clone(opts.Tags)
	return opts, nil
}

func checkName(name string) error {
	if !wire.ValidName(name) {
		return errors.New("a cache's name must not be empty or have a colon")
	}
	return nil
}

// lineError is a mistake at a line of the file.
type lineError struct {
	line int
	err  error
}

func (e *lineError) Error() string { return fmt.Sprintf("line %d: %v", e.line, e.err) }
