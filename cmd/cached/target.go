package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strconv"
	"strings"

	"github.com/cached/cached"
	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/dsn"
	"github.com/cached/cached/internal/ownbackend"
	"github.com/cached/cached/internal/wire"
)

var errNoServer = errors.New("names no server that a command could reach")

// target is a cache on a server.
type target struct {
	section
	server  string // its URL, with nothing secret
	backend backend.Backend
}

// open returns the cache that the arguments name.
func (c *command) open() (*target, error) {
	sections, err := c.sections()
	if err != nil {
		return nil, err
	}
	return sections[0].open()
}

func (s section) open() (*target, error) {
	if err := checkNamesServer(s.service.URL); err != nil {
		return nil, badInput(err)
	}
	b, err := backend.Open(s.service.URL)
	if err != nil {
		return nil, badInput(err)
	}
	return &target{s, withoutSecrets(s.service.URL), b}, nil
}

// checkNamesServer also refuses the loopback default, which an unset variable in redis://$HOST would choose.
func checkNamesServer(url string) error {
	if url == "" {
		return fmt.Errorf("the file gives this cache no backend, and so %w", errNoServer)
	}
	// Parse knows when a host only seems to be missing, because a password has a slash in it.
	_, err := dsn.Parse(url, func(u *dsn.URL) (struct{}, error) { return struct{}{}, checkHosts(u) })
	return err
}

func checkHosts(u *dsn.URL) error {
	switch {
	case u.Scheme == "memory":
		return fmt.Errorf("memory:// %w: its entries are inside each process", errNoServer)
	case u.Scheme == "noop":
		return fmt.Errorf("noop:// %w: it stores nothing", errNoServer)
	case u.Hosts == "" && strings.Trim(u.Path, "/+-0123456789") != "": // A Unix socket.
		return nil
	}
	for host := range strings.SplitSeq(u.Hosts, ",") {
		if host == "" || host[0] == ':' {
			return fmt.Errorf("the %s:// URL lacks a host: for this machine, write 127.0.0.1", u.Scheme)
		}
	}
	return nil
}

// withoutSecrets leaves out the user info, and every parameter but the database. The URL
// must be one that a backend has accepted: in any other, a password could be anywhere.
func withoutSecrets(url string) string {
	u, err := dsn.Parse(url, func(u *dsn.URL) (*dsn.URL, error) { return u, nil })
	if err != nil {
		return "noop://" // The one such URL is the empty one.
	}
	if db, err := strconv.Atoi(u.Params.Get("db")); err == nil {
		u.Path += fmt.Sprint("?db=", db)
	}
	return u.Scheme + "://" + u.Hosts + u.Path
}

func (t *target) close() { _ = t.backend.Close() } // By then every reply is in hand.

// options returns those of the service's options that say how long things last, which tags a reader names,
// and where their records are. Mode and Audit are left out: the command reads and writes the server as it is.
func (c *command) options(t *target) cached.Options {
	return cached.Options{
		Backend: t.backend, Timeout: c.timeout, Logger: slog.New(slog.DiscardHandler),
		Expire: t.service.Expire, StaleIfError: t.service.StaleIfError, NotFoundFor: t.service.NotFoundFor,
		LoadTimeout: t.service.LoadTimeout, Tags: t.service.Tags,
		Prefix: t.service.Prefix, Group: t.service.Group, ReplicaLag: t.service.ReplicaLag,
	}
}

// fetch reads whole keys of the backend, and never from a replica, which may lag.
func (c *command) fetch(ctx context.Context, t *target, keys ...string) []backend.Result {
	ctx, cancel := context.WithTimeout(ctx, c.timeout)
	defer cancel()
	if getPrimary := ownbackend.Of(t.backend).GetPrimary; getPrimary != nil {
		return getPrimary(ctx, keys)
	}
	return t.backend.(backend.MultiGetter).GetMany(ctx, keys) //nolint:forcetypeassert // Both kinds of server are.
}

// stored returns the backend's name for a key of the cache.
func (t *target) stored(key string) string {
	return wire.Names{Prefix: t.service.Prefix, Cache: t.name}.Entries() + key
}
