package integration

import (
	"errors"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/bradfitz/gomemcache/memcache"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	"github.com/cached/cached/backend"
	"github.com/cached/cached/codec"
	"github.com/cached/cached/integration/servers"
	. "github.com/cached/cached/internal/cachetest"
	"github.com/cached/cached/internal/testkit"
	"github.com/cached/cached/memcached"
)

func TestMemcached(t *testing.T) {
	t.Parallel()
	s := servers.Memcached(t)
	url, plain := memcachedKind.url(s.Addr()), closing(t, memcache.New(s.Addr()))
	flags := func(t *testing.T, key string) uint32 {
		item, err := plain.Get(key)
		require.NoError(t, err)
		return item.Flags
	}

	t.Run("shares entries with Node", func(t *testing.T) {
		for _, capture := range testkit.ReadCaptures[[]testkit.Capture](t, "entries.json") {
			c := Open[any](t, capture.Cache, at(url+"?long_keys=md5"))
			require.NoError(t, plain.Set(&memcache.Item{Key: capture.MemcachedKey, Value: []byte(capture.Payload), Flags: capture.Flags}))
			got, found, err := c.Get(t.Context(), capture.Key)
			require.NoError(t, err)
			assert.Equal(t, capture.Value, got, capture.Name)
			assert.Equal(t, capture.Name != "undefined", found, capture.Name)

			require.NoError(t, plain.Delete(capture.MemcachedKey))
			c = Open[any](t, capture.Cache, cached.Options{Backend: memcached.New(plain, memcached.LongKeysMD5())})
			require.NoError(t, c.Set(t.Context(), capture.Key, capture.Value))
			assert.Equal(t, capture.Flags, flags(t, capture.MemcachedKey), capture.Name)
		}
	})
	t.Run("flags only JSON as JSON", func(t *testing.T) {
		for _, opts := range []cached.Options{{URL: url, Codec: codec.Raw}, {URL: url, CompressAbove: 1}} {
			c := New(t, opts)
			Set(t, c, "key", `{"a":"`+strings.Repeat("a", 100)+`"}`)
			assert.Zero(t, flags(t, c.Name()+":key"))
		}
		c, origin := New(t, cached.Options{URL: url, Lease: time.Minute}), NewOrigin(t)
		Ask(t.Context(), c, "key", origin.Produce)
		origin.Next()
		assert.EqualValues(t, 2, flags(t, c.Name()+":key"), "a placeholder")
	})
	t.Run("runs no value as a command", func(t *testing.T) {
		require.NoError(t, plain.Set(&memcache.Item{Key: "canary", Flags: 7}))
		require.NoError(t, open(t, url).Set(t.Context(), "", []byte("delete canary"), 0))
		assert.EqualValues(t, 7, flags(t, "canary"))
	})
	t.Run("keeps no older value behind one that is too large", func(t *testing.T) { checkTooLarge(t, url) })
}

// checkTooLarge needs a server that takes no more than 1 MiB.
func checkTooLarge(t *testing.T, url string) {
	huge := strings.Repeat("x", 1<<20+1)
	for _, lease := range []time.Duration{0, time.Minute} {
		c := New(t, cached.Options{URL: url, Lease: lease, StaleIfError: time.Hour})
		for range 6 { // More than a breaker allows.
			Set(t, c, "key", "old")
			require.ErrorIs(t, c.Set(t.Context(), "key", huge), cached.ErrTooLarge)
			Holds(t, c, "key", "")
		}
		Set(t, c, "key", "old", cached.Expire(time.Millisecond))
		time.Sleep(time.Millisecond)
		assert.Len(t, Ask(t.Context(), c, "key", Value(huge)).Ends(t, nil).Value, len(huge))
		Ask(t.Context(), c, "key", Failure(ErrOrigin)).Ends(t, ErrOrigin)
	}
}

func TestKeysAreWhereKetamaPutsThem(t *testing.T) {
	t.Parallel()
	all := addrs(three(t, memcachedKind))
	b := open(t, memcachedKind.url(all...))
	used := map[string]*memcache.Client{}
	for _, key := range Numbers(100) {
		require.NoError(t, b.Set(t.Context(), key, nil, 0))
		addr := b.(backend.Locator).Locate(key)
		if used[addr] == nil {
			used[addr] = closing(t, memcache.New(addr))
		}
		_, err := used[addr].Get(key)
		require.NoError(t, err)
	}
	assert.Len(t, used, len(all))
}

func TestLeaseOnAServerWithoutCASSaysWhy(t *testing.T) {
	t.Parallel()
	var logs Logs
	c := New(t, cached.Options{URL: memcachedKind.url(servers.Memcached(t, "-C").Addr()), Lease: time.Second, Logger: logs.Logger()})
	Serves(t, c, "key", Value("v"), "v", cached.Loaded)
	assert.Contains(t, logs.String(), "start it without -C")
}

func TestSwapWithoutCASIsUnsupportedAndLeavesNothing(t *testing.T) {
	t.Parallel()
	s := servers.Memcached(t, "-C")
	backends := []backend.Backend{open(t, memcachedKind.url(s.Addr())), memcachedKind.usersOwn(t, s.Addr())}
	for _, args := range [][]string{{"-C"}, nil, {"-C"}, nil} {
		s.RestartMemcached(args...)
		for i, b := range backends {
			key := strconv.Itoa(i)
			_, _, err := b.Get(t.Context(), key) // This call meets the dead connection.
			require.NoError(t, err)
			swapped, err := b.(backend.Swapper).Swap(t.Context(), key, nil, []byte("claim"), time.Minute)
			if args == nil {
				require.NoError(t, err)
				assert.True(t, swapped)
				assert.Equal(t, i+1, s.Stat("curr_items"))
				continue
			}
			require.ErrorIs(t, err, errors.ErrUnsupported)
			require.EqualError(t, err, "memcached: the server has compare-and-swap turned off: start it without -C")
			assert.Zero(t, s.Stat("curr_items"))

			require.NoError(t, b.Set(t.Context(), key, []byte("value"), 0))
			for _, old := range [][]byte{nil, []byte("value")} {
				_, err = b.(backend.Swapper).Swap(t.Context(), key, old, []byte("claim"), time.Minute)
				require.ErrorIs(t, err, errors.ErrUnsupported)
			}
			require.NoError(t, b.Delete(t.Context(), key))
		}
	}
}

func TestServerWithCASIsTestedOnce(t *testing.T) {
	t.Parallel()
	s := servers.Memcached(t)
	b := open(t, memcachedKind.url(s.Addr())).(backend.Swapper)
	for _, key := range Numbers(50) {
		_, err := b.Swap(t.Context(), key, nil, []byte("claim"), time.Minute)
		require.NoError(t, err)
	}
	assert.Equal(t, 50+1, s.Stat("cmd_set"))
}

func TestLeaseBehindTwemproxyIsReleased(t *testing.T) {
	t.Parallel()
	s := servers.Memcached(t)
	fleet := Fleet(t, 2, cached.Options{URL: memcachedKind.url(servers.Twemproxy(t, s).Addr()), Lease: time.Hour})
	Ask(t.Context(), fleet[0], "key", Failure(ErrOrigin)).Ends(t, ErrOrigin)
	Serves(t, fleet[1], "key", Value("v"), "v", cached.Loaded)
	assert.Zero(t, fleet[0].Stats().BackendErrors)
}

func TestMemcachedPasswordReachesNoErrorOrItem(t *testing.T) {
	t.Parallel()
	locked := servers.MemcachedWithLogin(t, "me:right").Addr()
	require.NoError(t, open(t, "memcached://me:right@"+locked).Set(t.Context(), "key", nil, 0))
	for login, want := range map[string]string{"me:hunter2@": "authentication failed", "": "unauthenticated"} {
		_, _, err := open(t, "memcached://"+login+locked).Get(t.Context(), "key")
		require.ErrorContains(t, err, want)
		assert.NotContains(t, err.Error(), "hunter2")
	}

	unlocked := servers.Memcached(t)
	require.NoError(t, open(t, "memcached://me:hunter2@"+unlocked.Addr()).Delete(t.Context(), "key"))
	_, err := closing(t, memcache.New(unlocked.Addr())).Get("::auth")
	require.ErrorIs(t, err, memcache.ErrCacheMiss)
	assert.Equal(t, []int{1, 0}, []int{unlocked.Stat("cmd_set"), unlocked.Stat("curr_items")})
}

func TestClaimFromBeforeARestartReplacesNothing(t *testing.T) {
	t.Parallel()
	s := servers.Memcached(t)
	fleet, origin := Fleet(t, 2, cached.Options{URL: memcachedKind.url(s.Addr()), Lease: time.Minute}), NewOrigin(t)
	early := Ask(t.Context(), fleet[0], "key", origin.Produce)
	load := origin.Next()
	s.Kill()
	s.Start()
	Set(t, fleet[1], "key", "set") // It gets the CAS token that the claim had.
	load.Return("old")
	early.Returns(t, "old", cached.Loaded)
	Holds(t, fleet[0], "key", "set")
}

func TestCallsDoNotPileUpBehindAFrozenServer(t *testing.T) {
	t.Parallel()
	s := servers.Memcached(t)
	c := New(t, at(memcachedKind.url(s.Addr())+"?pool_size=1&timeout=200ms"))
	s.Freeze()
	var calls []*Call
	for _, key := range Numbers(300) {
		calls = append(calls, Go(func() error { return c.Unset(t.Context(), key) }))
	}
	refused := 0
	for _, call := range calls {
		if strings.Contains(call.Ends(t, cached.ErrTimeout).Err.Error(), "no free connection") {
			refused++
		}
	}
	assert.Greater(t, refused, 250)
}

func TestLoneTaggedHitTakesOneTripAndOutlivesItsConnection(t *testing.T) {
	t.Parallel()
	s := servers.Memcached(t)
	proxy := servers.NewProxy(t, s)
	c := New(t, cached.Options{URL: memcachedKind.url(proxy.Addr()), Tags: []string{"tag", "a tag that is hashed"}})
	for name, fault := range map[string]func(){
		"none":             func() {},
		"cut in mid-reply": func() { proxy.Cuts.Store(1) },
		"restarted": func() {
			s.RestartMemcached()
			Set(t, Open[string](t, c.Name(), at(memcachedKind.url(s.Addr()))), "key", "restarted", cached.Tags("tag", "a tag that is hashed"))
		},
	} {
		Set(t, c, "key", name)
		Holds(t, c, "key", name)
		fault()
		Holds(t, c, "key", name)
		trips := proxy.Trips.Load()
		Holds(t, c, "key", name)
		assert.Equal(t, trips+1, proxy.Trips.Load(), name)
	}
	assert.Zero(t, c.Stats().BackendErrors)
}
