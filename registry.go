package cached

import (
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"sync"
)

type registration struct {
	cache any // a *Cache of some type
	core  *core
	opts  Options
}

var (
	// opening is held while a cache is made, so that each name gets one.
	opening sync.Mutex

	registryMu sync.Mutex
	registry   = map[string]registration{}
)

// Named returns the process-wide cache of that name, and makes it on first use.
//
// A later call gets the first call's cache, and may pass zero Options. It is an
// error if it has another V, another URL, or a backend where the first named
// none, so that caching is never off by accident. Other differences are logged.
func Named[V any](name string, opts Options) (*Cache[V], error) {
	first, err := findOrRegister(name, opts, typeOf[V](), func() (any, *core) {
		c := &Cache[V]{}
		return c, &c.core
	})
	c, _ := first.(*Cache[V])
	return c, err
}

// findOrRegister returns the cache of that name. If there is none, it makes one of what allocate returns.
func findOrRegister(name string, opts Options, values valueType, allocate func() (any, *core)) (any, error) {
	first, ok := registered(name)
	if !ok {
		opening.Lock()
		defer opening.Unlock()
		first, ok = registered(name)
	}
	if !ok {
		cache, core := allocate()
		if err := core.init(name, opts, values); err != nil {
			return nil, err
		}
		register(registration{cache, core, opts})
		return cache, nil
	}
	if first.core.values.typ != values.typ {
		return nil, named(name, fmt.Errorf("it is already a %T, not a cache of %v", first.cache, values.typ))
	}
	if err := errors.Join(opts.validate(), checkSameBackend(first.opts, opts)); err != nil {
		return nil, named(name, err)
	}
	if ignored := differences(first.opts, opts); len(ignored) > 0 {
		first.core.events.Warn("cache already exists: keeping its first options", "ignored", ignored)
	}
	return first.cache, nil
}

// MustNamed is [Named] for package-level variables. It panics on an error.
func MustNamed[V any](name string, opts Options) *Cache[V] {
	c, err := Named[V](name, opts)
	if err != nil {
		panic(err)
	}
	return c
}

// Names returns the names in the registry, sorted.
func Names() []string {
	registryMu.Lock()
	defer registryMu.Unlock()
	return slices.Sorted(maps.Keys(registry))
}

// Drop closes the cache of that name, which frees the name. An unknown name is no error.
func Drop(name string) error {
	if r, ok := registered(name); ok {
		return r.core.close()
	}
	return nil
}

// DropAll drops every cache in the registry.
func DropAll() error {
	var errs []error
	for _, name := range Names() {
		errs = append(errs, Drop(name))
	}
	return errors.Join(errs...)
}

func registered(name string) (registration, bool) {
	registryMu.Lock()
	defer registryMu.Unlock()
	r, ok := registry[name]
	return r, ok
}

func register(r registration) {
	registryMu.Lock()
	defer registryMu.Unlock()
	registry[r.core.name] = r
}

func unregister(c *core) {
	registryMu.Lock()
	defer registryMu.Unlock()
	if registry[c.name].core == c {
		delete(registry, c.name)
	}
}

// checkSameBackend quotes neither URL, since either may hold a password.
func checkSameBackend(first, later Options) error {
	switch {
	case first.URL == "" && first.Backend == nil && (later.URL != "" || later.Backend != nil):
		return errors.New("it already exists with no backend: name the backend in the first call")
	case later.URL != "" && later.URL != first.URL:
		return errors.New("it already exists with another URL or Backend")
	}
	return nil
}

// differences names the options that later sets, and first has otherwise.
func differences(first, later Options) (names []string) {
	// Funcs cannot be compared, and a backend or a logger is not to be looked into.
	first.Observer, later.Observer = Observer{}, Observer{}
	was := reflect.ValueOf(first)
	for field, now := range reflect.ValueOf(later).Fields() {
		old := was.FieldByIndex(field.Index)
		switch {
		case now.IsZero():
		case now.Comparable() && now.Equal(old):
		case !now.Comparable() && reflect.DeepEqual(old.Interface(), now.Interface()):
		default:
			names = append(names, field.Name)
		}
	}
	return names
}
