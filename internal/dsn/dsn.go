// Package dsn parses backend URLs. Unlike net/url it takes lists of hosts, and
// its errors never quote anything that may be a password. Every program links it,
// so it imports nothing heavy.
package dsn

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"strings"
)

var (
	errNoScheme = errors.New("the URL does not start with a scheme, such as memory:// or redis://")
	errEscaping = errors.New("the URL is malformed: percent-encode any of / ? # & ; % @ in a password or parameter")
)

// URL is scheme://[User@]Hosts[Path][?Params], with all but Params as written.
type URL struct {
	Scheme string
	User   string
	Hosts  string
	Path   string
	Params url.Values

	secret bool // an @ or a password= is out of place, so any part may be a piece of a password
	err    error
}

// CutScheme returns the lower-case scheme of raw, and what follows "://".
func CutScheme(raw string) (scheme, rest string, err error) {
	scheme, rest, ok := strings.Cut(raw, "://")
	if !ok || !isScheme(scheme) {
		return "", "", errNoScheme
	}
	return strings.ToLower(scheme), rest, nil
}

const letters = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ"

func isScheme(s string) bool {
	return strings.IndexAny(s, letters) == 0 && strings.Trim(s, letters+"0123456789+.-") == ""
}

// hasStrayPassword reports whether a password= is inside another parameter's value.
func hasStrayPassword(query string) bool {
	for param := range strings.SplitSeq(strings.ToLower(query), "&") {
		if _, value, _ := strings.Cut(param, "="); strings.Contains(value, "password=") {
			return true
		}
	}
	return false
}

// Parse splits raw and passes it to build, which takes what it needs.
// The first bad parameter comes before build's own error.
func Parse[T any](raw string, build func(*URL) (T, error)) (T, error) {
	var zero T
	u, err := split(raw)
	if err != nil {
		return zero, cmp.Or(ConnectionString(raw), err)
	}
	if strings.Contains(strings.ToLower(u.User), ",password=") { // The rest of that password would pass for the host.
		return zero, cmp.Or(ConnectionString(raw), errEscaping)
	}
	built, err := build(u)
	if u.err != nil {
		err = u.err
	}
	switch {
	case err == nil:
		return built, nil
	case ConnectionString(raw) != nil:
		return zero, ConnectionString(raw)
	case u.secret:
		return zero, errEscaping
	default:
		return zero, err
	}
}

func split(raw string) (*URL, error) {
	scheme, rest, err := CutScheme(raw)
	if err != nil {
		return nil, err
	}
	rest, query, _ := strings.Cut(rest, "?")
	u := &URL{Scheme: scheme, Hosts: rest}
	if i := strings.IndexByte(rest, '/'); i >= 0 {
		u.Hosts, u.Path = rest[:i], rest[i:]
	}
	if i := strings.LastIndexByte(u.Hosts, '@'); i >= 0 {
		u.User, u.Hosts = u.Hosts[:i], u.Hosts[i+1:]
	}
	u.secret = strings.Contains(u.Path+query, "@") ||
		strings.Contains(u.Path, "=") ||
		strings.Contains(strings.ToLower(u.Hosts+u.Path), "password=") ||
		hasStrayPassword(query)
	u.Params, err = url.ParseQuery(query)
	if err != nil || strings.Contains(raw, "#") {
		return nil, errEscaping
	}
	if u.Params.Has("password") {
		// A parameter with no value may be the tail of a password with an & in it.
		for part := range strings.SplitSeq(query, "&") {
			if part != "" && !strings.Contains(part, "=") {
				return nil, errEscaping
			}
		}
	}
	return u, nil
}

// Credentials returns the user and the password, unescaped.
func (u *URL) Credentials() (user, password string, err error) {
	user, password, _ = strings.Cut(u.User, ":")
	user, userErr := url.PathUnescape(user)
	password, passwordErr := url.PathUnescape(password)
	if userErr != nil || passwordErr != nil {
		return "", "", errors.New("the user or password has a bad escape: write % as %25")
	}
	return user, password, nil
}

// SocketPath returns the path of a Unix socket, unescaped.
func SocketPath(escaped string) (string, error) {
	if strings.Contains(escaped, "@") {
		return "", errEscaping // It may be a password that starts with a slash.
	}
	return url.PathUnescape(escaped)
}

// NoAddress fails if the URL has anything between its scheme and its parameters.
func (u *URL) NoAddress() error {
	if u.User != "" || u.Hosts != "" || strings.Trim(u.Path, "/") != "" {
		return fmt.Errorf("%s:// takes no host or path", u.Scheme)
	}
	return nil
}
