package redis

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/dsn"
	"github.com/cached/cached/internal/line"
	"github.com/cached/cached/internal/tlsparams"
)

func init() {
	for _, topology := range []string{"", "+cluster", "+sentinel"} {
		backend.Register("redis"+topology, open)
		backend.Register("rediss"+topology, open)
	}
}

// defaults replace go-redis's own, under which one call to a dead server takes
// many seconds. For a cache a quick miss is the better answer.
var defaults = map[string]string{
	"context_timeout_enabled": "true",
	"dial_timeout":            "1s",
	"dialer_retries":          "1",
	"read_timeout":            "1s",
	"pool_timeout":            "1s",
	"max_retries":             "1",
	"min_retry_backoff":       "1ms",
	"max_retry_backoff":       "20ms",
}

func open(rawURL string) (backend.Backend, error) {
	connect, err := dsn.Parse(rawURL, parse)
	if err != nil {
		return nil, fmt.Errorf("redis: %s", strings.TrimPrefix(err.Error(), "redis: "))
	}
	return connect(), nil
}

// parse checks u and returns a function that makes its backend.
func parse(u *dsn.URL) (func() *Backend, error) {
	scheme, topology, _ := strings.Cut(u.Scheme, "+")
	config, _, err := tlsparams.Take(u, scheme == "rediss", "rediss in place of redis")
	if err != nil {
		return nil, err
	}
	if config != nil {
		u.Choice("tls_verify_node_host", "true") // Each node is verified under its own name, unless tls_server_name gives one.
	}
	u.Params.Set("protocol", u.Choice("protocol", "3", "2"))
	if err := checkParams(u.Params); err != nil {
		return nil, err
	}
	plain, err := plainURL(u, topology)
	if err != nil {
		return nil, err
	}
	switch topology {
	case "cluster":
		return parseCluster(plain, config)
	case "sentinel":
		return parseSentinel(plain, config)
	default:
		return parseSingle(plain, config)
	}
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
		if n, err := strconv.Atoi(values[0]); err != nil || n < -1 || n > limit || (n < 0 && name != "pipeline_pool_size") {
			return fmt.Errorf("parameter %s is %q: want a whole number from 0 to %d", name, values[0], limit)
		}
	}
	return nil
}

// plainURL rewrites u for go-redis's parsers, as a URL that they will not echo in an error.
func plainURL(u *dsn.URL, topology string) (string, error) {
	port := 6379
	if topology == "sentinel" {
		port = 26379
	}
	plain := url.URL{Scheme: "redis", Path: u.Path}
	for host := range strings.SplitSeq(u.Hosts, ",") {
		address, err := dsn.HostPort(host, port)
		switch {
		case err != nil:
			return "", err
		case plain.Host == "":
			plain.Host = address
		case topology == "":
			return "", errors.New("redis:// takes one host: use redis+cluster:// or redis+sentinel://")
		case host != "":
			u.Params.Add("addr", address)
		}
	}
	if topology == "cluster" && strings.Trim(u.Path, "/0") != "" {
		return "", errors.New("a cluster has no database but 0")
	}
	if u.User != "" {
		name, password, _ := strings.Cut(u.User, ":")
		name, nameErr := url.PathUnescape(name)
		password, passwordErr := url.PathUnescape(password)
		if cmp.Or(nameErr, passwordErr) != nil {
			return "", errors.New("the user or password has a bad escape: write % as %25")
		}
		plain.User = url.UserPassword(name, password)
	}
	for name, value := range defaults {
		// A Cluster client retries by itself, so its nodes' clients need not.
		if !u.Params.Has(name) && (topology != "cluster" || name != "max_retries") {
			u.Params.Set(name, value)
		}
	}
	plain.RawQuery = u.Params.Encode()
	if _, err := url.Parse(plain.String()); err != nil {
		return "", errors.New("bad host")
	}
	return plain.String(), nil
}

// noMaintenance turns off a handshake that most servers refuse, and go-redis then logs.
func noMaintenance() *maintnotifications.Config {
	return &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
}

func parseSingle(plain string, config *tls.Config) (func() *Backend, error) {
	opts, err := redis.ParseURL(plain)
	if err != nil {
		return nil, err
	}
	opts.TLSConfig, opts.MaintNotificationsConfig = config, noMaintenance()
	spare := *opts
	spare.PoolSize, spare.MinIdleConns, spare.MaintNotificationsConfig = 1, 0, noMaintenance()
	return func() *Backend {
		b := newOwned(redis.NewClient(opts))
		b.line = line.New(func() backend.Backend { return newOwned(redis.NewClient(new(spare))) })
		b.offer = line.NewOffer(b, func(string) *line.Line { return b.line })
		return b
	}, nil
}

func parseCluster(plain string, config *tls.Config) (func() *Backend, error) {
	opts, err := redis.ParseClusterURL(plain)
	if err != nil {
		return nil, err
	}
	opts.TLSConfig, opts.MaintNotificationsConfig = config, noMaintenance()
	return func() *Backend { return newOwned(redis.NewClusterClient(opts)) }, nil
}

func parseSentinel(plain string, config *tls.Config) (func() *Backend, error) {
	opts, err := redis.ParseFailoverURL(plain)
	if err != nil {
		return nil, err
	}
	if opts.MasterName == "" {
		return nil, errors.New("parameter master_name is missing")
	}
	opts.TLSConfig = config
	if opts.RouteByLatency || opts.RouteRandomly {
		return func() *Backend { return newOwned(redis.NewFailoverClusterClient(opts)) }, nil
	}
	return func() *Backend { return newOwned(redis.NewFailoverClient(opts)) }, nil
}
