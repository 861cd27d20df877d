package backend

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/cached/cached/internal/dsn"
)

var (
	mu      sync.RWMutex
	openers = map[string]func(url string) (Backend, error){}
)

// Register makes [Open] call open for URLs of the scheme, in any letter case.
// Call it from an init function. It panics if open is nil or the scheme is taken.
//
// open must not need the server to be up, and its errors must not hold a password.
func Register(scheme string, open func(url string) (Backend, error)) {
	mu.Lock()
	defer mu.Unlock()
	scheme = strings.ToLower(scheme)
	if open == nil {
		panic(fmt.Sprintf("backend: nil open function for scheme %q", scheme))
	}
	if openers[scheme] != nil {
		panic(fmt.Sprintf("backend: scheme %q is registered twice", scheme))
	}
	openers[scheme] = open
}

// Open returns the backend that url names. The caller closes it.
func Open(url string) (Backend, error) {
	scheme, _, err := dsn.CutScheme(url)
	if err != nil {
		return nil, cmp.Or(dsn.ConnectionString(url), err)
	}
	mu.RLock()
	open := openers[scheme]
	known := slices.Sorted(maps.Keys(openers))
	mu.RUnlock()
	if open != nil {
		return open(url)
	}
	if pkg := packageOf(scheme); pkg != "" {
		return nil, fmt.Errorf(`unknown scheme %q: import _ "github.com/cached/cached/%s"`, scheme, pkg)
	}
	return nil, fmt.Errorf("unknown scheme %q: the registered ones are %s", scheme, strings.Join(known, ", "))
}

// packageOf returns the package of this module that registers scheme, if any.
func packageOf(scheme string) string {
	switch scheme {
	case "memory", "noop", "memcached":
		return scheme
	}
	server, topology, _ := strings.Cut(scheme, "+")
	isRedis := slices.Contains([]string{"redis", "rediss", "valkey", "valkeys"}, server)
	if isRedis && slices.Contains([]string{"", "cluster", "sentinel"}, topology) {
		return "redis"
	}
	return ""
}
