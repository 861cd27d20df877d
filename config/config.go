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
	"log/slog"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/cached/cached"
	"github.com/cached/cached/internal/wire"
)

// Config is a file that has been read and checked. It is safe for concurrent use.
type Config struct {
	top    cached.Options
	caches map[string]cached.Options
	warned *sync.Map // the names asked for that are nearly listed ones
}

// Load reads the file at path, and the environment variables that it names.
// An error gives the file, the line and the key. Load connects to no server.
func Load(path string) (*Config, error) {
	c, err := load(path)
	if at, ok := errors.AsType[*lineError](err); ok {
		return nil, fmt.Errorf("config: %s:%d: %w", path, at.line, at.err)
	}
	if err != nil {
		return nil, fmt.Errorf("config: %s: %w", path, err)
	}
	return c, nil
}

// Parse is [Load] for YAML or JSON that is already in memory, such as an embedded file.
func Parse(data []byte) (*Config, error) {
	c, err := read(data, false)
	if err != nil {
		return nil, fmt.Errorf("config: %w", err)
	}
	return c, nil
}

func load(path string) (*Config, error) {
	data, err := readFile(path)
	if err != nil {
		return nil, err
	}
	return read(data, strings.EqualFold(filepath.Ext(path), ".json"))
}

func read(data []byte, mustBeJSON bool) (*Config, error) {
	root, err := parse(data, mustBeJSON)
	if err != nil {
		return nil, err
	}
	top, err := root.entries(keyName)
	if err != nil {
		return nil, err
	}
	top = slices.DeleteFunc(top, func(entry value) bool { return isExtension(entry.key) })

	c := &Config{caches: map[string]cached.Options{}, warned: new(sync.Map)}
	backends := newBackends()
	// The caches start from the top-level settings, wherever in the file those stand.
	var (
		name   string
		caches []value
	)
	err = readSection(top, &c.top, backends, fields{
		"name": into(&name, func(name string) (string, error) { return name, checkName(name) }),
		"caches": func(v value) (err error) {
			caches, err = v.entries(func(name string) string { return name })
			return err
		},
	})
	if err != nil {
		return nil, err
	}
	if name != "" {
		c.caches[name] = c.top
	}
	for _, section := range caches {
		if c.caches[section.key], err = readCache(section, c.top, backends); err != nil {
			return nil, err
		}
	}
	return c, nil
}

func readCache(section value, opts cached.Options, backends *backends) (cached.Options, error) {
	if err := checkName(section.key); err != nil {
		return opts, section.wrap(err)
	}
	entries, err := section.entries(keyName)
	if err != nil {
		return opts, err
	}
	err = readSection(entries, &opts, backends, fields{"name": func(v value) error {
		if v.origin != "" {
			return nil // It names the cache that it was merged from.
		}
		return into(new(string), func(name string) (string, error) {
			if name != section.key {
				return "", fmt.Errorf("want %q, which the cache is listed under", section.key)
			}
			return name, nil
		})(v)
	}})
	return opts, err
}

// Names returns the caches that the file lists, sorted.
func (c *Config) Names() []string { return slices.Sorted(maps.Keys(c.caches)) }

// Options returns the options of the cache of that name, for [cached.Named] or
// [cached.New]. A name that the file does not list gets the top-level settings;
// if it is nearly a listed one, a warning goes to [slog.Default], once.
func (c *Config) Options(name string) (cached.Options, error) {
	if err := checkName(name); err != nil {
		return cached.Options{}, fmt.Errorf("config: %q: %w", name, err)
	}
	opts, listed := c.caches[name]
	if !listed {
		opts = c.top
		c.warnOfTypo(name)
	}
	opts.Tags = slices.Clone(opts.Tags)
	return opts, nil
}

func (c *Config) warnOfTypo(name string) {
	listed, ok := lookalike(name, c.Names())
	if !ok {
		return
	}
	if _, warned := c.warned.LoadOrStore(strings.Clone(name), true); !warned {
		slog.Warn("config: the cache gets the top-level settings, but the file lists a similar name",
			"cache", name, "listed", listed)
	}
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
