package config

import (
	"net/url"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/dsn"
	_ "github.com/cached/cached/memcached" // The file may name any backend.
	_ "github.com/cached/cached/redis"
)

var backendTypes = []string{
	"memory", "noop", "memcached",
	"redis", "redis+cluster", "redis+sentinel", "rediss", "rediss+cluster", "rediss+sentinel",
	"valkey", "valkey+cluster", "valkey+sentinel", "valkeys", "valkeys+cluster", "valkeys+sentinel",
}

func backendType(word string) (string, error) { return choose("backend", word, backendTypes) }

// backends reads a file's backends. Each is read and checked once, however many caches name it.
type backends struct {
	read    map[*yaml.Node]string
	checked map[string]bool
}

func newBackends() *backends { return &backends{map[*yaml.Node]string{}, map[string]bool{}} }

// url returns the URL of the backend v, and reports a mistake in it while its line is known.
func (b *backends) url(v value) (string, error) {
	if address, ok := b.read[v.node]; ok {
		return address, nil
	}
	address, err := backendURL(v)
	if err == nil && !b.checked[address] {
		err = v.wrap(check(address))
	}
	if err != nil {
		return "", err
	}
	b.read[v.node] = address
	b.checked[address] = true
	return address, nil
}

// backendURL returns the URL for a backend given as a URL, a type's name or an object.
func backendURL(v value) (string, error) {
	if v.node.Kind == yaml.MappingNode {
		return objectURL(v)
	}
	text, err := v.expanded(asURL)
	text = strings.TrimSpace(text)
	if err != nil || strings.Contains(text, "://") {
		return text, err
	}
	if err := dsn.ConnectionString(text); err != nil {
		return "", v.wrap(err)
	}
	scheme, err := backendType(text)
	return scheme + "://", v.wrap(err)
}

// check opens a backend and closes it, since only its own package knows all of its URL's rules.
func check(address string) error {
	b, err := backend.Open(withoutIdleConnections(address))
	if err != nil {
		return err
	}
	return b.Close()
}

// withoutIdleConnections zeroes the parameters that make a new Redis client dial
// at once. A value that package redis refuses is left for it to report.
func withoutIdleConnections(address string) string {
	const most = 1 << 16
	base, query, _ := strings.Cut(address, "?")
	scheme := strings.ToLower(base)
	if query == "" || (!strings.HasPrefix(scheme, "redis") && !strings.HasPrefix(scheme, "valkey")) {
		return address
	}
	params := strings.Split(query, "&")
	for i, param := range params {
		plain, _ := url.QueryUnescape(param) // Opening reports a bad escape.
		name, text, _ := strings.Cut(plain, "=")
		n, err := strconv.Atoi(text)
		if err == nil && n > 0 && n <= most && strings.HasSuffix(name, "min_idle_conns") {
			params[i] = url.QueryEscape(name) + "=0"
		}
	}
	return base + "?" + strings.Join(params, "&")
}
