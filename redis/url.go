package redis

import (
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/cached/cached/internal/dsn"
	"github.com/cached/cached/internal/hostport"
	"github.com/cached/cached/internal/tlsparams"
)

// defaults replace go-redis's own, under which one call to a dead server takes
// many seconds. For a cache a quick miss is the better answer.
//
// Context deadlines stay off, as in go-redis. With them a connection is thrown
// away whenever a caller leaves, and a distant server's handshake never ends.
var defaults = map[string]string{
	"dial_timeout":       "1s",
	"dialer_retries":     "1",
	"read_timeout":       "1s",
	"pool_timeout":       "1s",
	"max_retries":        "1",
	"min_retry_backoff":  "1ms",
	"max_retry_backoff":  "20ms",
	"disable_identity":   "true", // It costs each connection a round trip.
	"pipeline_pool_size": "-1",   // A second pool doubles the idle connections.
}

// target is a URL that has been checked.
type target struct {
	identity
	tls     *tls.Config
	connect func() *pool
}

// identity must be equal for two backends to share their connections.
type identity struct {
	topology  string
	plain     string // the URL, as go-redis's parsers take it
	tlsDigest tlsparams.Digest
	// loneUser is set for redis://word@host. That word is the password, as it is
	// to redis-cli, but on a server that has none it may be meant as a user's name.
	loneUser bool
}

func parse(u *dsn.URL) (t target, err error) {
	scheme, topology, _ := strings.Cut(u.Scheme, "+")
	secure := scheme == "rediss" || scheme == "valkeys"
	err = tlsparams.RefuseForeign(u, secure, func(on bool) (string, []string) {
		if on && !secure {
			return strings.Replace(u.Scheme, scheme, scheme+"s", 1), nil
		}
		return u.Scheme, nil
	})
	if err != nil {
		return t, err
	}
	t.tls, t.tlsDigest, err = tlsparams.Take(u, secure, scheme+"s in place of "+scheme)
	if err != nil {
		return t, err
	}
	if t.tls != nil {
		// Each node is verified under its own name, unless tls_server_name gives one.
		u.Choice("tls_verify_node_host", "true")
	}
	u.Params.Set("protocol", u.Choice("protocol", "3", "2"))
	if err := checkParams(u.Params); err != nil {
		return t, err
	}
	t.topology = topology
	emptyPassword := u.Params.Has("auth_empty_password") || u.Params.Has("sentinel_auth_empty_password")
	t.loneUser = u.User != "" && !strings.Contains(u.User, ":") && !emptyPassword
	if t.plain, err = t.plainURL(u); err != nil {
		return t, err
	}
	switch topology {
	case "cluster":
		t.connect, err = t.cluster()
	case "sentinel":
		t.connect, err = t.sentinel()
	default:
		t.connect, err = t.single()
	}
	return t, err
}

// sized matches the parameters that go-redis allocates by, and panics on if they are out of range.
var sized = regexp.MustCompile(`(pool_size|_conns|_dials)$|(_buffer_size)$`)

// checkParams refuses what go-redis would misread.
func checkParams(params url.Values) error {
	for name, values := range params {
		if len(values) > 1 && name != "addr" {
			return fmt.Errorf("parameter %s is given %d times", name, len(values))
		}
		kind := sized.FindStringSubmatch(name)
		if kind == nil {
			continue
		}
		limit := 1 << 16
		if kind[2] != "" {
			limit = 64 << 20
		}
		least := 0
		if name == "pipeline_pool_size" {
			least = -1 // That turns the pool off.
		}
		if n, err := strconv.Atoi(values[0]); err != nil || n < least || n > limit {
			return fmt.Errorf("parameter %s is %q: want a whole number from 0 to %d", name, values[0], limit)
		}
	}
	return nil
}

// plainURL rewrites u for go-redis's parsers, as a URL that they will not echo in an error.
func (t target) plainURL(u *dsn.URL) (string, error) {
	plain, err := t.address(u)
	if err != nil {
		return "", err
	}
	switch user, password, err := u.Credentials(); {
	case err != nil:
		return "", err
	case t.loneUser:
		plain.User = url.UserPassword("", user)
	case u.User != "":
		plain.User = url.UserPassword(user, password)
	}
	given := strings.ToLower(strings.Join(slices.Collect(maps.Keys(u.Params)), " "))
	for name, value := range defaults {
		switch {
		case u.Params.Has(name):
		case name == "max_retries" && t.topology == "cluster": // It retries by itself, so its nodes' clients need not.
		case name == "disable_identity" && strings.Contains(given, "identity"):
		case name == "pipeline_pool_size" && strings.Contains(given, "pipeline"):
		default:
			u.Params.Set(name, value)
		}
	}
	plain.RawQuery = u.Params.Encode()
	if _, err := url.Parse(plain.String()); err != nil {
		return "", errors.New("bad host")
	}
	return plain.String(), nil
}

// address returns a URL of the first host or the socket, and moves other hosts to u's parameters.
func (t target) address(u *dsn.URL) (*url.URL, error) {
	// With no host, a path that is no database's number is a socket's.
	if u.Hosts == "" && strings.Trim(u.Path, "/+-0123456789") != "" {
		if t.topology != "" {
			return nil, fmt.Errorf("%s:// takes no Unix socket", u.Scheme)
		}
		path, err := dsn.SocketPath(u.Path)
		return &url.URL{Scheme: "unix", Path: path}, err
	}
	port := 6379
	if t.topology == "sentinel" {
		port = 26379
	}
	plain := &url.URL{Scheme: "redis", Path: u.Path}
	for host := range strings.SplitSeq(u.Hosts, ",") {
		address, err := hostport.Complete(host, port)
		switch {
		case err != nil:
			return nil, err
		case plain.Host == "":
			plain.Host = address
		case t.topology == "":
			return nil, fmt.Errorf("%[1]s:// takes one host: use %[1]s+cluster:// or %[1]s+sentinel://", u.Scheme)
		case host != "":
			u.Params.Add("addr", address)
		}
	}
	if t.topology == "cluster" && strings.Trim(u.Path, "/0") != "" {
		return nil, errors.New("a cluster has no database but 0")
	}
	return plain, nil
}
