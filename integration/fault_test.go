package integration

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/bradfitz/gomemcache/memcache"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/cached/cached"
	"github.com/cached/cached/backend"
	"github.com/cached/cached/integration/servers"
	. "github.com/cached/cached/internal/cachetest"
	"github.com/cached/cached/internal/testkit"
)

// These tests count the goroutines and files of the process, so each has one to itself.
// Those in which some keys must hit throughout allow no late reply, so nothing runs beside them.

// faultTimeout is long enough that a busy test machine is not taken for a sick server.
const faultTimeout = 300 * time.Millisecond

// fault is something that goes wrong with the servers behind url.
type fault struct {
	url        string
	begin, end func()
	atStart    bool
	lost       string // the one server whose keys stop hitting; "" for all of them
	refusal    bool   // only writes fail
	lease      time.Duration
}

func TestFaults(t *testing.T) {
	if testkit.RanApart(t) {
		return
	}
	onBoth(t, func(t *testing.T, k kind, s *servers.Server) {
		url, start, proxy := k.url(s.Addr()), func() { s.Start() }, servers.NewProxy(t, s)
		storing := func(to *atomic.Int64, value int64) func() { return func() { to.Store(value) } }
		for name, f := range map[string]fault{
			"down at start":        {url: url, begin: s.Kill, end: start, atStart: true},
			"killed":               {url: url, begin: s.Kill, end: start},
			"frozen":               {url: url, begin: s.Freeze, end: s.Thaw},
			"frozen, with a lease": {url: url, begin: s.Freeze, end: s.Thaw, lease: time.Second},
			"slow":                 {url: k.url(proxy.Addr()), begin: storing(&proxy.Delay, int64(2*faultTimeout)), end: storing(&proxy.Delay, 0)},
			"cut in mid-reply":     {url: k.url(proxy.Addr()), begin: storing(&proxy.Cuts, math.MaxInt64), end: storing(&proxy.Cuts, 0)},
		} {
			t.Run(name, f.check)
		}
	})
}

func TestReadsHitWhileWritesAreRefused(t *testing.T) {
	s := servers.Redis(t)
	setting := func(name, value string) func() { return func() { s.Do("CONFIG", "SET", name, value) } }
	url, mute := redisKind.url(s.Addr()), servers.Redis(t)
	mute.Freeze()
	t.Run("redis out of memory", fault{url: url, refusal: true, begin: setting("maxmemory", "1"), end: setting("maxmemory", "0")}.check)
	t.Run("redis read-only", fault{
		url: url, refusal: true,
		begin: func() { s.Do("REPLICAOF", mute.Host, mute.Port) },
		end:   func() { s.Do("REPLICAOF", "NO", "ONE") },
	}.check)

	full := servers.Memcached(t, "-M", "-m", "2", "-n", "1000")
	filler := closing(t, memcache.New(full.Addr()))
	t.Run("memcached out of memory", fault{
		url: memcachedKind.url(full.Addr()), refusal: true,
		begin: func() {
			for i := 0; filler.Set(&memcache.Item{Key: fmt.Sprint(i)}) == nil; i++ {
				continue
			}
		},
		end: func() {
			for _, key := range Numbers(500) {
				require.NoError(t, filler.Delete(key))
			}
		},
	}.check)
}

func TestOtherShardsNeverNoticeALostOne(t *testing.T) {
	shards := three(t, memcachedKind)
	lost := shards[1]
	t.Run("memcached", fault{url: memcachedKind.url(addrs(shards)...), lost: lost.Addr(), begin: lost.Freeze, end: lost.Thaw}.check)

	shards = servers.Cluster(t)
	lost = shards[1]
	t.Run("redis frozen", fault{url: clusterURL(shards), lost: lost.Addr(), begin: lost.Freeze, end: lost.Thaw}.check)
	t.Run("redis killed", fault{url: clusterURL(shards), lost: lost.Addr(), begin: lost.Kill, end: func() { lost.Start() }}.check)
}

func TestSentinelFailover(t *testing.T) {
	if testkit.RanApart(t) {
		return
	}
	group := servers.StartSentinel(t)
	fault{url: group.URL(), begin: group.Master.Kill, end: group.AwaitFailover}.check(t)
}

func (f fault) check(t *testing.T) {
	ours, before, heap := goleak.IgnoreCurrent(), measure(t), testkit.HeapInUse()
	var logs Logs
	if f.atStart {
		f.begin()
	}
	c := New(t, cached.Options{URL: f.url, Timeout: faultTimeout, Lease: f.lease, Logger: logs.Logger()})
	keys := Numbers(100)
	stop := startCallers(t, c, keys)
	allHit := func(keys []string) bool {
		values, err := c.GetMany(t.Context(), keys)
		return err == nil && len(values) == len(keys)
	}
	if !f.atStart {
		Until(t, "every key hits", func() bool { return allHit(keys) })
		f.begin()
	}

	unharmed := f.unharmed(t, c, keys)
	for start := time.Now(); time.Since(start) < 3*faultTimeout || !f.noticed(&logs); time.Sleep(20 * time.Millisecond) {
		require.Less(t, time.Since(start), Patience, "the fault went unnoticed")
		require.True(t, allHit(unharmed), "keys that the fault does not touch stopped hitting")
		measure(t).within(t, before, usage{goroutines: 600, files: 400})
	}
	assert.Less(t, testkit.HeapInUse()-heap, int64(32<<20))

	f.end()
	back := time.Now()
	Until(t, "hits resume", func() bool { return allHit(keys) })
	assert.Less(t, time.Since(back), 5*time.Second)
	stop()
	for _, key := range keys {
		require.NoError(t, errors.Join(c.Unset(t.Context(), key), c.Set(t.Context(), key, "v")))
	}
	if f.refusal {
		assert.Equal(t, []int{0, 1}, []int{logs.Count("is down"), logs.Count("write-back failed")}, logs.String())
	} else {
		Until(t, "the log tells of the return", func() bool { return logs.Count("is back") == logs.Count("is down") })
		// A server that fails again right after a probe gets a second pair of lines, and no more.
		assert.LessOrEqual(t, logs.Count("is down"), 2, logs.String())
	}
	assert.LessOrEqual(t, logs.Count(` failed" cache=`), 3, logs.String())

	require.NoError(t, c.Close())
	Until(t, "our goroutines are gone", func() bool {
		return goleak.Find(ours, goleak.IgnoreAnyFunction(dockerReader), goleak.IgnoreAnyFunction(dockerWriter)) == nil
	})
	measure(t).within(t, before, usage{goroutines: 8, files: 4})
	assert.Less(t, testkit.HeapInUse()-heap, int64(8<<20))
}

// The Docker client keeps a connection or two.
const (
	dockerReader = "net/http.(*persistConn).readLoop"
	dockerWriter = "net/http.(*persistConn).writeLoop"
)

func (f fault) noticed(logs *Logs) bool {
	if f.refusal {
		return logs.Count("write-back failed") > 0
	}
	return logs.Count("is down") > 0
}

// unharmed returns the keys that must hit all through the fault.
func (f fault) unharmed(t *testing.T, c *Cache, keys []string) []string {
	if f.refusal {
		return keys
	} else if f.lost == "" {
		return nil
	}
	b, err := backend.Open(f.url)
	require.NoError(t, err)
	defer b.Close()
	locate := func(key string) string { return b.(backend.Locator).Locate(c.Name() + ":" + key) }
	Until(t, "keys can be located", func() bool {
		_, _, _ = b.Get(t.Context(), c.Name()) // A Cluster client learns its slots with its first command.
		return locate("") != ""
	})
	return slices.DeleteFunc(slices.Clone(keys), func(key string) bool { return locate(key) == f.lost })
}

// startCallers has 64 callers ask for keys, and now and then for a new one, until stop is called.
func startCallers(t *testing.T, c *Cache, keys []string) (stop func()) {
	var (
		wg      sync.WaitGroup
		loading sync.Map
		stopped atomic.Bool
	)
	for caller := range 64 {
		wg.Go(func() {
			random := rand.New(rand.NewPCG(1, uint64(caller)))
			for i := 0; !stopped.Load(); i++ {
				key := keys[random.IntN(len(keys))]
				if caller == 0 {
					key = fmt.Sprint("new", i)
				}
				got, err := c.GetOrElse(context.Background(), key, func(context.Context) (string, error) {
					_, twice := loading.LoadOrStore(key, true)
					defer loading.Delete(key)
					assert.False(t, twice, "two loads of one key at once")
					time.Sleep(2 * time.Millisecond)
					return strings.Repeat(key, 10), nil
				})
				assert.NoError(t, err)
				assert.Equal(t, strings.Repeat(key, 10), got)
				time.Sleep(time.Duration(random.IntN(30)) * time.Millisecond)
			}
		})
	}
	stop = func() {
		stopped.Store(true)
		wg.Wait()
	}
	t.Cleanup(stop)
	return stop
}

type usage struct{ goroutines, files int }

func measure(t *testing.T) usage {
	files, err := os.ReadDir("/dev/fd")
	require.NoError(t, err)
	return usage{runtime.NumGoroutine(), len(files)}
}

func (u usage) within(t *testing.T, base, allowed usage) {
	t.Helper()
	require.LessOrEqual(t, u.goroutines-base.goroutines, allowed.goroutines, "goroutines")
	require.LessOrEqual(t, u.files-base.files, allowed.files, "connections")
}
