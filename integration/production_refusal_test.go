package integration

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	"github.com/cached/cached/integration/servers"
	. "github.com/cached/cached/internal/cachetest"
)

// failSnapshot leaves Redis answering each write with MISCONF.
func failSnapshot(t *testing.T, s *servers.Server) {
	require.NoError(t, os.Mkdir(filepath.Join(s.Dir, "dump.rdb"), 0o700)) // No file can take a directory's place.
	s.Do("BGSAVE")
	Until(t, "the snapshot has failed", func() bool {
		return strings.Contains(s.Do("INFO", "persistence"), "rdb_last_bgsave_status:err")
	})
}

func TestMissingKeyLoadsAFewTimesWhileRedisRefusesWrites(t *testing.T) {
	t.Parallel()
	s := servers.Redis(t, "--save", "3600 1")
	c := New(t, production(redisKind.url(s.Addr())))
	Set(t, c, "other", "v")
	failSnapshot(t, s)

	var origin countingOrigin
	for range 50 {
		origin.readAll(t, c, "key")
		time.Sleep(5 * time.Millisecond) // No read shares the load of the one before.
	}
	assert.LessOrEqual(t, origin.loads.Load(), int64(5))
	assert.Positive(t, s.Info("errorstat_MISCONF"))
}

func TestRowThatIsNotFoundWhileRedisIsFullIsGone(t *testing.T) {
	t.Parallel()
	for name, age := range map[string]cached.Option{
		"stale":                   cached.FreshFor(time.Millisecond),
		"expired, but a fallback": cached.Expire(time.Millisecond),
	} {
		t.Run(name, func(t *testing.T) {
			s := servers.Redis(t)
			fleet := Fleet(t, 2, production(redisKind.url(s.Addr())))
			Set(t, fleet[0], "key", "deleted row", age)
			time.Sleep(5 * time.Millisecond)
			_, _, err := fleet[1].Get(t.Context(), "key")
			require.NoError(t, err)
			s.Do("CONFIG", "SET", "maxmemory", 1)

			Until(t, "the row is not found", func() bool {
				_, err := fleet[0].GetOrElse(t.Context(), "key", Failure(cached.ErrNotFound))
				return err != nil
			})
			Until(t, "the server has no entry", func() bool { return s.Do("EXISTS", fleet[0].Name()+":key") == "0" })
			assert.Positive(t, s.Info("errorstat_OOM"))
			assertNoValue(t, fleet[0])

			s.Do("CONFIG", "SET", "maxmemory", 0)
			heard(t, fleet[0], fleet[1])
			assertNoValue(t, fleet[0])
			assertNoValue(t, fleet[1])
		})
	}
}

// assertNoValue checks that c has nothing under "key" to serve, even when the origin fails.
func assertNoValue(t *testing.T, c *Cache) {
	t.Helper()
	got, err := c.GetOrElse(t.Context(), "key", Failure(ErrOrigin))
	assert.Error(t, err)
	assert.Empty(t, got)
}
