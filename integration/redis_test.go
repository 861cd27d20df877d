package integration

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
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
		assert.JSONEq(t, `{"b":0,"d":"v"}`, s.Do("GET", c.Name()+":key"))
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
