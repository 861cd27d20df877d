package memcached

import (
	"crypto/tls"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/dsn"
	"github.com/cached/cached/internal/hostport"
	"github.com/cached/cached/internal/refcount"
	"github.com/cached/cached/internal/spareclient"
	"github.com/cached/cached/internal/tlsparams"
)

const (
	defaultPoolSize = 64
	knownParams     = "pool_size, timeout, long_keys, tls, tls_ca, tls_cert, tls_key, tls_server_name and skip_verify"
)

func init() { backend.Register("memcached", open) }

type settings struct {
	addresses []address
	tls       *tls.Config
	clientSettings
}

// clientSettings must be equal for two backends to share the connections to a server.
type clientSettings struct {
	poolSize  int
	timeout   time.Duration
	md5Keys   bool
	login     string // "user password"
	tlsDigest tlsparams.Digest
}

type serverKey struct {
	address
	clientSettings
}

var openServers refcount.Table[serverKey, *server]

func open(rawURL string) (backend.Backend, error) {
	s, err := dsn.Parse(rawURL, parse)
	if err != nil {
		return nil, fmt.Errorf("memcached: %w", err)
	}
	b := &Backend{md5Keys: s.md5Keys}
	var names []string
	for _, addr := range s.addresses {
		key := serverKey{addr, s.clientSettings}
		pooled, release := openServers.Acquire(key, func() *server { return newServerWithSpare(addr, s) })
		b.servers = append(b.servers, pooled)
		names = append(names, addr.name)
		b.releases = append(b.releases, func() {
			if release() {
				pooled.close()
			}
		})
	}
	b.ring = newRing(names)
	b.offer = spareclient.NewOffer(b, func(key string) *spareclient.Client { return b.server(key).spare })
	return b, nil
}

func newServerWithSpare(addr address, s settings) *server {
	pooled := newServer(addr, s)
	pooled.spare = spareclient.New(func() backend.Backend { return newSingleConn(addr, s) })
	return pooled
}

func parse(u *dsn.URL) (s settings, err error) {
	s.poolSize = u.Count("pool_size", defaultPoolSize)
	s.timeout = u.Duration("timeout", time.Second)
	s.md5Keys = u.Choice("long_keys", "sha256", "md5") == "md5"
	if s.login, err = parseLogin(u); err != nil {
		return s, err
	}
	secure := u.Bool("tls")
	err = tlsparams.RefuseForeign(u, secure, func(on bool) (string, []string) {
		return u.Scheme, []string{fmt.Sprint("tls=", on)}
	})
	if err != nil {
		return s, err
	}
	if s.tls, s.tlsDigest, err = tlsparams.Take(u, secure, "tls=true"); err != nil {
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
	return s, u.NoMoreParams(knownParams)
}

func parseLogin(u *dsn.URL) (string, error) {
	user, password, err := u.Credentials()
	switch {
	case err != nil || u.User == "":
		return "", err
	case user == "" || password == "":
		return "", errors.New("a user and a password go together: write memcached://user:password@host")
	case strings.ContainsFunc(user+password, func(r rune) bool { return r == ' ' || unicode.IsControl(r) }):
		return "", errors.New("the server takes no space or control character in a user or password")
	}
	return user + " " + password, nil
}

func parseAddress(host string) (address, error) {
	if strings.HasPrefix(host, "/") {
		path, err := dsn.SocketPath(host)
		return address{"unix", path}, err
	}
	name, err := hostport.Complete(host, 11211)
	return address{"tcp", name}, err
}
