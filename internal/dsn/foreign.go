package dsn

import (
	"fmt"
	"strconv"
	"strings"
)

// ConnectionString returns an error that gives the URL to write, if text is a connection string
// of .NET's Redis client, as Azure shows it: host:6380,password=…,ssl=True. Otherwise it returns nil.
func ConnectionString(text string) error {
	if _, rest, err := CutScheme(text); err == nil {
		text = rest
	}
	host, settings, _ := strings.Cut(strings.ToLower(strings.TrimSpace(text)), ",")
	settings = "," + strings.ReplaceAll(settings, " ", "")
	has := func(setting string) bool { return strings.Contains(settings, ","+setting) }
	if strings.ContainsAny(host, "/?@") || (!has("password=") && !has("ssl=") && !has("abortconnect=")) {
		return nil
	}
	if strings.Contains(settings, "@") {
		host = "" // It may be a URL after all, whose password starts here.
	}
	scheme := "redis"
	login := ""
	database := ""
	hint := ""
	if has("ssl=true") {
		scheme = "rediss"
	}
	if has("password=") {
		login, hint = ":PASSWORD@", " and percent-encode the password"
	}
	if has("user=") {
		login = "USER:PASSWORD@"
	}
	if has("defaultdatabase=") {
		database = "/DATABASE"
	}
	url := scheme + "://" + login + shownHost(host) + database
	return fmt.Errorf("that is a connection string, not a URL: write %s%s", url, hint)
}

// Outline returns u up to its parameters, for an error, with another scheme and with nothing that may be a password.
func (u *URL) Outline(scheme string) string {
	login := ""
	if i := strings.IndexByte(u.User, ':'); i > 0 {
		login = "USER:PASSWORD@"
	} else if u.User != "" {
		login = ":PASSWORD@"
	}
	database := ""
	if _, err := strconv.ParseUint(strings.TrimPrefix(u.Path, "/"), 10, 16); err == nil {
		database = u.Path
	}
	return scheme + "://" + login + shownHost(u.Hosts) + database
}

// shownHost returns address if it is plainly a host and a port, and else words that stand for them.
func shownHost(address string) string {
	host, port, hasPort := strings.Cut(address, ":")
	_, badPort := strconv.ParseUint(port, 10, 16)
	if host == "" || strings.Trim(host, letters+"0123456789.-") != "" || (hasPort && badPort != nil) {
		return "HOST:PORT"
	}
	return address
}
