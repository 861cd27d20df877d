package config

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/dsn"
	_ "github.com/cached/cached/memcached" // The file may name any backend.
	_ "github.com/cached/cached/redis"
)

var backendTypes = []string{
	"memory", "noop", "memcached", "redis", "redis+cluster", "redis+sentinel", "rediss", "rediss+cluster", "rediss+sentinel",
}

// backendURL returns the URL for a backend given as a URL, a type's name or an object.
func backendURL(v value) (address string, err error) {
	if v.node.Kind == yaml.MappingNode {
		address, err = objectURL(v)
	} else if address, err = v.expanded(true); err == nil {
		if address = strings.TrimSpace(address); !strings.Contains(address, "://") {
			address, err = choose("backend", address, backendTypes)
			address, err = address+"://", v.wrap(err)
		}
	}
	if err != nil {
		return "", err
	}
	// Opening needs no server, and finds every mistake while its line is known.
	b, err := backend.Open(address)
	if err != nil {
		return "", v.wrap(err)
	}
	return address, v.wrap(b.Close())
}

// object is the parts of a URL, as an object gives them.
type object struct {
	scheme             string
	hosts              []string
	username, password string
	database           int
	tls                bool
	params             url.Values
}

func objectURL(v value) (string, error) {
	entries, err := v.entries(fold)
	if err != nil {
		return "", err
	}
	o := &object{params: url.Values{}}
	readType := into(&o.scheme, func(word string) (string, error) { return choose("backend", word, backendTypes) })
	i := slices.IndexFunc(entries, func(entry value) bool { return editDistance(fold(shown(entry.key)), "type") <= 1 })
	if i < 0 {
		return "", v.wrap(errors.New(`the key "type" is missing`))
	} else if err := readType(entries[i]); err != nil {
		return "", err
	}
	keys := o.fields()
	keys["type"] = readType
	if err := keys.read(v); err != nil {
		return "", err
	}
	return o.url(), nil
}

// fields returns the keys that o's type takes.
func (o *object) fields() fields {
	switch o.scheme {
	case "noop":
		return fields{}
	case "memory":
		return fields{"maxEntries": param(o, "max_entries", count), "cleanupInterval": param(o, "cleanup_interval", seconds)}
	}
	f := fields{
		"hosts":         o.readHosts,
		"poolSize":      param(o, "pool_size", count),
		"tls":           into(&o.tls, boolean),
		"tlsCA":         param(o, "tls_ca", word),
		"tlsCert":       param(o, "tls_cert", word),
		"tlsKey":        param(o, "tls_key", word),
		"tlsServerName": param(o, "tls_server_name", word),
		"skipVerify":    param(o, "skip_verify", boolean),
	}
	if o.scheme == "memcached" {
		f["timeout"], f["longKeys"] = param(o, "timeout", milliseconds), param(o, "long_keys", lowerCase)
		return f
	}
	f["timeout"], f["db"] = param(o, "read_timeout", milliseconds), into(&o.database, count)
	f["username"], f["password"] = secret(&o.username), secret(&o.password)
	if o.isSentinel() {
		f["masterName"] = param(o, "master_name", word)
		// In a Sentinel URL the user info is the sentinel's, and the data's are parameters.
		f["sentinelUsername"], f["sentinelPassword"] = f["username"], f["password"]
		f["username"], f["password"] = secretParam(o, "username"), secretParam(o, "password")
	}
	return f
}

func (o *object) isSentinel() bool { return strings.HasSuffix(o.scheme, "+sentinel") }

func word(text string) (string, error)      { return text, nil }
func lowerCase(text string) (string, error) { return strings.ToLower(text), nil }

func param[T any](o *object, name string, parse func(string) (T, error)) func(value) error {
	return func(v value) error {
		var parsed, zero T
		err := into(&parsed, parse)(v)
		if text := fmt.Sprint(parsed); text != fmt.Sprint(zero) { // A zero asks for the default.
			o.params.Set(name, text)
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

func secretParam(o *object, name string) func(value) error {
	return func(v value) error {
		text, err := v.text()
		o.params.Set(name, text)
		return err
	}
}

// readHosts takes a list, or one string with commas. No host can add to the rest of the URL.
func (o *object) readHosts(v value) error {
	hosts, err := v.texts()
	if err != nil {
		return err
	} else if v.node.Kind == yaml.ScalarNode {
		hosts = strings.Split(hosts[0], ",")
	}
	if len(hosts) == 0 {
		return v.wrap(errors.New("the list is empty"))
	}
	for _, host := range hosts {
		switch host = strings.TrimSpace(host); {
		case host == "":
			return v.wrap(errors.New("a host is empty"))
		case o.scheme == "memcached" && host[0] == '/':
			host = escapeAllBut("/", host)
		case strings.Contains(host, "@"):
			return v.wrap(errors.New("a host takes no user or password"))
		default:
			if _, err := dsn.HostPort(host, 1); err != nil {
				return v.wrap(err)
			}
		}
		o.hosts = append(o.hosts, host)
	}
	return nil
}

// escapeAllBut percent-encodes text for any part of a URL, and leaves one character as it is.
func escapeAllBut(kept, text string) string {
	return strings.NewReplacer("+", "%20", url.QueryEscape(kept), kept).Replace(url.QueryEscape(text))
}

func (o *object) url() string {
	scheme, address := o.scheme, strings.Join(o.hosts, ",")
	if o.tls && scheme == "memcached" {
		o.params.Set("tls", "true")
	} else if o.tls && !strings.HasPrefix(scheme, "rediss") {
		scheme = "rediss" + strings.TrimPrefix(scheme, "redis")
	}
	if cmp.Or(o.username, o.password) != "" {
		address = url.UserPassword(o.username, o.password).String() + "@" + address
	}
	if o.database != 0 {
		address += fmt.Sprint("/", o.database)
	}
	return strings.TrimSuffix(scheme+"://"+address+"?"+o.params.Encode(), "?")
}
