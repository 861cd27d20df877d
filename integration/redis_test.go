package integration

import (
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	"github.com/cached/cached/backend"
	"github.com/cached/cached/integration/servers"
	. "github.com/cached/cached/internal/cachetest"
)

func TestRedis(t *testing.T) {
	t.Parallel()
	s := servers.Redis(t, "--proto-max-bulk-len", "1mb")
	url := redisKind.url(s.Addr())

	t.Run("stores name:key until it may no longer be served", func(t *testing.T) {
		c := New(t, cached.Options{URL: url, StaleIfError: time.Hour})
		Set(t, c, "key", "v", cached.Expire(time.Hour))
		assert.Contains(t, []string{"7200", "7199", "7198"}, s.Do("TTL", c.Name()+":key"))
		Set(t, c, "key", "v")
		assert.Equal(t, "-1", s.Do("TTL", c.Name()+":key"))
		assert.Regexp(t, `^\{"b":0,"w":\d+,"d":"v"\}$`, s.Do("GET", c.Name()+":key"))
	})
	t.Run("leases after the scripts are flushed, over a key of another type", func(t *testing.T) {
		c := New(t, cached.Options{URL: url, Lease: time.Minute})
		for _, key := range Numbers(2) {
			s.Do("SCRIPT", "FLUSH")
			s.Do("LPUSH", c.Name()+":"+key, "item")
			AskMany(t.Context(), c, Echo, key, "other"+key).Ends(t, nil)
			Holds(t, c, key, "v-"+key)
		}
	})
	t.Run("clears without blocking or flushing", func(t *testing.T) {
		checkLongClear(t, at(url))
		assert.NotRegexp(t, "cmdstat_(keys|flush)", s.Do("INFO", "commandstats"))
	})
	t.Run("keeps no older value behind one that is too large", func(t *testing.T) { checkTooLarge(t, url) })
}

func TestOversizedValueIsTooLargeWhateverTheServerTells(t *testing.T) {
	t.Parallel()
	for name, args := range map[string][]string{
		"no CONFIG":      {"--proto-max-bulk-len", "1mb", "--rename-command", "CONFIG", ""},
		"CONFIG refused": {"--proto-max-bulk-len", "1mb", "--user", "default", "on", "nopass", "~*", "+@all", "-config"},
		"query buffer":   {"--client-query-buffer-limit", "1mb"},
	} {
		t.Run(name, func(t *testing.T) {
			s := servers.Redis(t, args...)
			checkTooLarge(t, redisKind.url(s.Addr()))
			b := open(t, redisKind.url(s.Addr()))
			require.ErrorIs(t, b.Set(t.Context(), "key", make([]byte, 16<<20), 0), backend.ErrTooLarge)
			s.Kill()
			err := b.Set(t.Context(), "key", make([]byte, 2<<20), 0)
			require.Error(t, err)
			require.NotErrorIs(t, err, backend.ErrTooLarge, "a server that is down")
		})
	}
}

func TestWordBeforeTheHostIsThePasswordWhereThereIsOne(t *testing.T) {
	t.Parallel()
	locked, unlocked := servers.Redis(t, "--requirepass", "hunter2"), servers.Redis(t)
	for _, protocol := range []string{"?protocol=2", "?protocol=3"} {
		set := func(word string, s *servers.Server) error {
			return open(t, "redis://"+word+"@"+s.Addr()+protocol).Set(t.Context(), "key", nil, 0)
		}
		require.NoError(t, set("hunter2", locked))
		require.NoError(t, set("default", unlocked))
		require.NoError(t, set("someone", unlocked))
		err := set("hunter3", locked)
		require.ErrorContains(t, err, "WRONGPASS")
		assert.NotContains(t, err.Error(), "hunter3")
	}
}

func TestRedisBehindTwemproxy(t *testing.T) {
	t.Parallel()
	url := redisKind.url(servers.TwemproxyOfRedis(t, servers.Redis(t), servers.Redis(t)).Addr()) + "?protocol=2"
	c := New(t, cached.Options{URL: url, Lease: time.Hour, Tags: []string{"tag"}, Near: lasting})
	Ask(t.Context(), c, "key", Failure(ErrOrigin)).Ends(t, ErrOrigin)
	Serves(t, c, "key", Value("v"), "v", cached.Loaded)
	Holds(t, c, "key", "v")
	AskMany(t.Context(), c, Echo, Numbers(20)...).Ends(t, nil)
	values, err := c.GetMany(t.Context(), Numbers(20))
	require.NoError(t, err)
	assert.Len(t, values, 20)
	require.NoError(t, errors.Join(c.Ping(t.Context()), c.SetMany(t.Context(), values), c.MarkStale(t.Context(), Numbers(20)...),
		c.MarkTagsStale(t.Context(), "tag"), c.UnsetMany(t.Context(), "2", "3", "4")))
	require.NoError(t, c.Unset(t.Context(), "key"))
	Holds(t, c, "key", "")
	require.NoError(t, c.InvalidateTags(t.Context(), "tag"))
	Holds(t, c, "1", "")
	require.Error(t, c.Clear(t.Context()))
	assert.Zero(t, c.Stats().NearHits)
}

func TestWrongPasswordReachesNoErrorOrLog(t *testing.T) {
	t.Parallel()
	for _, args := range [][]string{{"--requirepass", "right"}, {"--rename-command", "AUTH", "", "--rename-command", "HELLO", ""}} {
		var logs Logs
		c := New(t, cached.Options{URL: redisKind.url(":hunter2@" + servers.Redis(t, args...).Addr()), Near: lasting, Logger: logs.Logger()})
		for range 10 {
			Serves(t, c, "key", Value("v"), "v", cached.Loaded)
		}
		err := c.Set(t.Context(), "key", "v")
		require.Error(t, err)
		assert.Regexp(t, "WRONGPASS|unknown command", logs.String())
		assert.NotContains(t, err.Error()+logs.String(), "hunter2")
	}
}

func TestWaitForAFreeConnectionEndsAsATimeout(t *testing.T) {
	t.Parallel()
	s := servers.Redis(t)
	c := New(t, at(redisKind.url(s.Addr())+"?pool_size=1&pool_timeout=20ms&read_timeout=1h"))
	s.Do("CLIENT", "PAUSE", Patience.Milliseconds(), "WRITE")
	lone := Go(func() error { return c.Unset(t.Context(), "lone") })
	Until(t, "the spare is in use", func() bool { return s.Info("blocked_clients") == 1 })
	first := Go(func() error { return c.Unset(t.Context(), "first") })
	Until(t, "the pool's only connection is in use", func() bool { return s.Info("blocked_clients") == 2 })
	err := c.Unset(t.Context(), "second")
	require.ErrorIs(t, err, cached.ErrTimeout)
	require.ErrorContains(t, err, "no free connection")
	s.Do("CLIENT", "UNPAUSE")
	lone.Ends(t, nil)
	first.Ends(t, nil)
}
