package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/cached/cached/internal/hostport"
)

// address is the parts of a backend's URL, as an object gives them.
type address struct {
	product, topology  string // redis and sentinel, in redis+sentinel
	hosts              []string
	port               int
	username, password string
	database           int
	tls                bool
	params             url.Values
}

func newAddress(scheme string) *address {
	a := &address{params: url.Values{}}
	a.product, a.topology, _ = strings.Cut(scheme, "+")
	return a
}

// objectURL returns the URL for a backend that is given as an object.
func objectURL(v value) (string, error) {
	entries, err := v.entries(keyName)
	if err != nil {
		return "", err
	}
	i := slices.IndexFunc(entries, func(entry value) bool { return editDistance(fold(shown(entry.key)), "type") <= 1 })
	if i < 0 || entries[i].unset() {
		return "", v.wrap(errors.New(`the key "type" is missing`))
	}
	var scheme string
	if err := into(&scheme, backendType)(entries[i]); err != nil {
		return "", err
	}
	a := newAddress(scheme)
	// Other types' keys may wait for the day when the type is switched. Beside a
	// server's type that is written out, one more likely shows that the type is wrong.
	other := func(v value) error { return v.wrap(fmt.Errorf("type %s does not take this key", scheme)) }
	if scheme == "memory" || scheme == "noop" || reference.MatchString(unmask(entries[i].node.Value)) {
		other = skip
	}
	keys := fields{"type": skip}
	for _, scheme := range []string{"memory", "memcached", "redis+sentinel"} {
		for name := range newAddress(scheme).fields() {
			keys[name] = other
		}
	}
	maps.Copy(keys, a.fields())
	if err := keys.readEach(entries); err != nil {
		return "", err
	}
	if err := a.addPort(); err != nil {
		return "", v.wrap(err)
	}
	return a.url(), nil
}

// fields returns the keys that a's type takes.
func (a *address) fields() fields {
	switch a.product {
	case "noop":
		return fields{}
	case "memory":
		return fields{
			"maxEntries":      param(a, "max_entries", count),
			"maxBytes":        param(a, "max_bytes", size),
			"cleanupInterval": param(a, "cleanup_interval", seconds),
		}
	}
	f := fields{
		"hosts":         a.readHosts,
		"host":          a.readHosts,
		"port":          into(&a.port, port),
		"username":      secret(&a.username),
		"password":      secret(&a.password),
		"poolSize":      param(a, "pool_size", count),
		"tls":           into(&a.tls, boolean),
		"tlsCA":         param(a, "tls_ca", word),
		"tlsCert":       param(a, "tls_cert", word),
		"tlsKey":        param(a, "tls_key", word),
		"tlsServerName": param(a, "tls_server_name", word),
		"skipVerify":    param(a, "skip_verify", boolean),
	}
	if a.product == "memcached" {
		f["timeout"] = param(a, "timeout", milliseconds)
		f["longKeys"] = param(a, "long_keys", lowerCase)
		return f
	}
	f["timeout"] = param(a, "read_timeout", milliseconds)
	f["db"] = into(&a.database, count)
	if a.topology == "sentinel" {
		f["masterName"] = param(a, "master_name", word)
		// In a Sentinel URL the user info is the sentinel's, and the data's are parameters.
		f["sentinelUsername"] = f["username"]
		f["sentinelPassword"] = f["password"]
		f["username"] = secretParam(a, "username")
		f["password"] = secretParam(a, "password")
	}
	return f
}

func word(text string) (string, error)      { return text, nil }
func lowerCase(text string) (string, error) { return strings.ToLower(text), nil }

func param[T any](a *address, name string, parse func(string) (T, error)) func(value) error {
	return func(v value) error {
		var parsed, zero T
		err := into(&parsed, parse)(v)
		if text := fmt.Sprint(parsed); text != fmt.Sprint(zero) { // A zero asks for the default.
			a.params.Set(name, text)
		}
		return err
	}
}

// secret takes a value exactly as it is.
func secret(to *string) func(value) error {
	return func(v value) (err error) {
		*to, err = v.text()
		return err
	}
}

func secretParam(a *address, name string) func(value) error {
	return func(v value) error {
		text, err := v.text()
		a.params.Set(name, text)
		return err
	}
}

// readHosts takes a list, or one string with commas. No host can add to the rest of the URL.
func (a *address) readHosts(v value) error {
	hosts, err := v.texts(asHosts)
	if err != nil {
		return err
	}
	if v.node.Kind == yaml.ScalarNode {
		hosts = strings.Split(hosts[0], ",")
	}
	if len(hosts) == 0 {
		return v.wrap(errors.New("the list is empty"))
	}
	for _, host := range hosts {
		host = strings.TrimSpace(host)
		switch {
		case host == "":
			return v.wrap(errors.New("a host is empty"))
		case isSocket(host) && a.product != "memcached" && (a.topology != "" || len(hosts) > 1):
			return v.wrap(errors.New("a Unix socket is for a single server, and must be the only host"))
		case isSocket(host):
			host = escapeAllBut("/", host)
		case strings.Contains(host, "@"):
			return v.wrap(errors.New("a host takes no user or password"))
		default:
			if ip, err := netip.ParseAddr(host); err == nil && ip.Is6() && fold(v.key) == "host" {
				host = "[" + host + "]" // Under host, unlike hosts, the last number is not meant as a port.
			}
			if _, err := hostport.Complete(host, 1); err != nil {
				return v.wrap(err)
			}
		}
		a.hosts = append(a.hosts, host)
	}
	return nil
}

func isSocket(host string) bool { return strings.HasPrefix(host, "/") }

// addPort gives each host the port, if there is one.
func (a *address) addPort() error {
	if a.port == 0 {
		return nil
	}
	if len(a.hosts) == 0 {
		a.hosts = []string{"127.0.0.1"}
	}
	port := strconv.Itoa(a.port)
	for i, host := range a.hosts {
		switch name, own, err := net.SplitHostPort(host); {
		case isSocket(host):
		case err != nil:
			a.hosts[i] += ":" + port
		case own != port:
			return fmt.Errorf(`host %q has another port than the key "port": keep one of the two`, name)
		}
	}
	return nil
}

// escapeAllBut percent-encodes text for any part of a URL, and leaves one character as it is.
func escapeAllBut(kept, text string) string {
	return strings.NewReplacer("+", "%20", url.QueryEscape(kept), kept).Replace(url.QueryEscape(text))
}

func (a *address) url() string {
	scheme := a.product
	rest := strings.Join(a.hosts, ",")
	if a.tls && scheme == "memcached" {
		a.params.Set("tls", "true")
	} else if a.tls && (scheme == "redis" || scheme == "valkey") {
		scheme += "s"
	}
	if a.topology != "" {
		scheme += "+" + a.topology
	}
	if a.database != 0 && isSocket(rest) {
		a.params.Set("db", strconv.Itoa(a.database))
	} else if a.database != 0 {
		rest += "/" + strconv.Itoa(a.database)
	}
	if cmp.Or(a.username, a.password) != "" {
		rest = url.UserPassword(a.username, a.password).String() + "@" + rest
	}
	return strings.TrimSuffix(scheme+"://"+rest+"?"+a.params.Encode(), "?")
}
