// Package hostport reads a server's address. It is apart from
// package dsn so that a program with no server does not link package net.
package hostport

import (
	"fmt"
	"net"
	"strconv"
	"strings"
	"unicode"
)

// Complete returns an address as host:port. No host means the loopback address.
func Complete(address string, defaultPort int) (string, error) {
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		host, port, err = net.SplitHostPort(address + ":" + strconv.Itoa(defaultPort))
	}
	ip, _, _ := strings.Cut(host, "%")
	if err != nil || (!isHostName(host) && net.ParseIP(ip) == nil) {
		// Only the host is quoted: in "user:secret" with no @host the port is a password.
		name := address[:strings.IndexAny(address+":", ":=")]
		return "", fmt.Errorf("bad host %q: want host, host:port or [IPv6]:port", name)
	}
	number, err := strconv.ParseUint(port, 10, 16)
	if err != nil || number == 0 {
		return "", fmt.Errorf("bad port for host %q: want a number from 1 to 65535", host)
	}
	if host == "" {
		host = "127.0.0.1"
	}
	return net.JoinHostPort(host, strconv.FormatUint(number, 10)), nil
}

func isHostName(s string) bool {
	return !strings.ContainsFunc(s, func(r rune) bool {
		return !unicode.IsLetter(r) && !unicode.IsNumber(r) && !strings.ContainsRune("._-", r)
	})
}
