// Package integration tests the cache on real memcached and Redis servers.
package integration

import (
	"context"
	"flag"
	"os"
	"runtime"
	"strconv"
	"strings"
	"testing"

	"github.com/bradfitz/gomemcache/memcache"
	goredis "github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/integration/servers"
	"github.com/cached/cached/memcached"
	"github.com/cached/cached/redis"
)

func TestMain(m *testing.M) {
	goredis.SetLogger(quiet{})
	if url := os.Getenv(memberVariable); url != "" {
		runMember(url)
		return
	}
	// Most tests wait for servers and timers, so one for each core would leave the cores idle.
	// The command line is parsed later, and so -parallel still wins.
	if err := flag.Set("test.parallel", strconv.Itoa(runtime.GOMAXPROCS(0)+4)); err != nil {
		panic(err)
	}
	m.Run()
}

type quiet struct{}

func (quiet) Printf(context.Context, string, ...any) {}

// kind is memcached or Redis.
type kind struct {
	name  string
	start func(testing.TB, ...string) *servers.Server
	// usersOwn returns a backend on a client that has its library's default settings.
	usersOwn func(t *testing.T, addr string) backend.Backend
}

func (k kind) url(addrs ...string) string { return k.name + "://" + strings.Join(addrs, ",") }

var (
	memcachedKind = kind{"memcached", servers.Memcached, func(t *testing.T, addr string) backend.Backend {
		return memcached.New(closing(t, memcache.New(addr)))
	}}
	redisKind = kind{"redis", servers.Redis, func(t *testing.T, addr string) backend.Backend {
		return redis.New(closing(t, goredis.NewClient(&goredis.Options{Addr: addr})))
	}}
)

// onBoth runs a test on a new server of each kind.
func onBoth(t *testing.T, run func(*testing.T, kind, *servers.Server)) {
	for _, k := range []kind{memcachedKind, redisKind} {
		t.Run(k.name, func(t *testing.T) { run(t, k, k.start(t)) })
	}
}

// closing returns c, and closes it when the test ends.
func closing[C interface{ Close() error }](t *testing.T, c C) C {
	t.Cleanup(func() { require.NoError(t, c.Close()) })
	return c
}

func open(t *testing.T, url string) backend.Backend {
	b, err := backend.Open(url)
	require.NoError(t, err)
	return closing(t, b)
}

func three(t *testing.T, k kind) []*servers.Server {
	return []*servers.Server{k.start(t), k.start(t), k.start(t)}
}

func addrs[S interface{ Addr() string }](all []S) (addrs []string) {
	for _, s := range all {
		addrs = append(addrs, s.Addr())
	}
	return addrs
}

func clusterURL(nodes []*servers.Server) string {
	return "redis+cluster://" + strings.Join(addrs(nodes), ",")
}

// ring returns a backend on a user's Ring client.
func ring(t *testing.T, addrs []string) backend.Backend {
	shards := map[string]string{}
	for _, addr := range addrs {
		shards[addr] = addr
	}
	return redis.New(closing(t, goredis.NewRing(&goredis.RingOptions{Addrs: shards})))
}
