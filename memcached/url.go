package memcached

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/dsn"
	"github.com/cached/cached/internal/line"
	"github.com/cached/cached/internal/tlsparams"
)

const defaultPoolSize = 64

func init() { backend.Register("memcached", open) }

type settings struct {
	addresses []address
	poolSize  int
	timeout   time.Duration
	md5Keys   bool
	tls       *tls.Config
}

func open(rawURL string) (backend.Backend, error) {
	s, err := dsn.Parse(rawURL, parse)
	if err != nil {
		return nil, fmt.Errorf("memcached: %w", err)
	}
	b := &Backend{md5Keys: s.md5Keys}
	var names []string
	for _, addr := range s.addresses {
		pooled := newServer(addr, s)
		pooled.line = line.New(func() backend.Backend {
			return &Backend{servers: []*server{newServer(addr, s)}, md5Keys: s.md5Keys}
		})
		b.servers, names = append(b.servers, pooled), append(names, addr.name)
	}
	b.ring = newRing(names)
	b.offer = line.NewOffer(b, func(key string) *line.Line { return b.server(key).line })
	return b, nil
}

func parse(u *dsn.URL) (settings, error) {
	s := settings{
		poolSize: u.Count("pool_size", defaultPoolSize),
		timeout:  u.Duration("timeout", time.Second),
		md5Keys:  u.Choice("long_keys", "sha256", "md5") == "md5",
	}
	if u.User != "" || strings.Contains(u.Path, "@") {
		return s, errors.New("memcached:// takes no user or password")
	}
	var err error
	if s.tls, _, err = tlsparams.Take(u, u.Bool("tls"), "tls=true"); err != nil {
		return s, err
	}
	hosts := strings.Split(strings.TrimSuffix(u.Hosts+u.Path, "/"), ",")
	for _, host := range hosts {
		addr, err := parseAddress(host)
		switch {
		case err != nil:
			return s, err
		case host == "" && len(hosts) > 1:
			return s, errors.New("the list of hosts has an empty one")
		case slices.Contains(s.addresses, addr):
			return s, fmt.Errorf("host %s is listed twice", addr.name)
		}
		s.addresses = append(s.addresses, addr)
	}
	return s, u.NoMoreParams("pool_size, timeout, long_keys, tls, tls_ca, tls_cert, tls_key, tls_server_name and skip_verify")
}

func parseAddress(host string) (address, error) {
	if strings.HasPrefix(host, "/") {
		path, err := url.PathUnescape(host)
		return address{"unix", path}, err
	}
	name, err := dsn.HostPort(host, 11211)
	return address{"tcp", name}, err
}
