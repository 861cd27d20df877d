package command_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/cached/cached"
	"github.com/cached/cached/integration/servers"
	. "github.com/cached/cached/internal/cachetest"
)

func TestAServerThatIsFrozenOrDownFailsEveryVerb(t *testing.T) {
	onBoth(t, func(t *testing.T, s *servers.Server, url string) {
		o := at(t, url)
		assert.Regexp(t, "^ok +[a-z]+://"+s.Addr()+"\n$", o.text(done, "ping"))
		verbs := []string{"inspect n k", "get n k", "unset n k", "stale n k", "stale -tags n t", "invalidate n t", "ping"}
		if strings.HasPrefix(url, "redis") {
			verbs = append(verbs, "clear -yes n")
		}
		s.Freeze()
		for _, verb := range []string{"get n k", "unset n k", "ping"} {
			assert.Regexp(t, "deadline exceeded|timed out", o.json(failed, strings.Fields("-timeout 50ms "+verb)...).Error, verb)
		}
		s.Kill()
		for _, verb := range verbs {
			r := o.json(failed, strings.Fields(verb)...)
			assert.Contains(t, r.Error, s.Addr(), verb)
			assert.Empty(t, r.Did, verb)
		}
	})
}

func TestPingAsksEveryServerOfAFile(t *testing.T) {
	redis, a, b := servers.Redis(t), servers.Memcached(t), servers.Memcached(t)
	o := withConfig(t, fmt.Sprintf("caches:\n  a: {backend: '%s'}\n  b: {backend: 'memcached://%s,%s?timeout=30s'}\n  c: {backend: memory}", redisURL(redis), a.Addr(), b.Addr()))
	stdout, stderr := o.run(done, "ping")
	assert.Regexp(t, `^ok .* "a"\nok .* "b"\n$`, stdout)
	assert.Contains(t, stderr, `"c" has no server`)

	b.Kill()
	r := o.json(failed, "ping")
	assert.JSONEq(t, fmt.Sprintf(`[{"name":"a","backend":"redis://%s","ok":true},{"name":"b","backend":"memcached://%s,%s","ok":false}]`, redis.Addr(), a.Addr(), b.Addr()), string(r.Caches))
	assert.Contains(t, r.Error, b.Addr())
	assert.NotContains(t, r.Error, a.Addr())
	o.run(done, "ping", "a")
}

func TestAnEvictionThatIsRefusedIsReported(t *testing.T) {
	s := servers.Redis(t)
	s.Do("ACL", "SETUSER", "app", "on", ">s3cret", "~n:*", "~:n:*", "resetchannels", "+@all")
	c := Open[string](t, "n", cached.Options{URL: redisURL(s)})
	Set(t, c, "k", "v")

	stdout, stderr := at(t, "redis://app:s3cret@"+s.Addr()+patientRedis).run(notEvicted, "unset", "n", "k")
	assert.Equal(t, "key \"k\" removed\n", stdout)
	assert.Contains(t, stderr, "NOPERM")
	assert.NotContains(t, stderr, "s3cret")
	Holds(t, c, "k", "")

	stdout, stderr = at(t, "redis://app:wr0ng@"+s.Addr()+patientRedis).run(failed, "ping", "n")
	assert.Contains(t, stderr, "WRONGPASS")
	assert.NotContains(t, stdout+stderr, "wr0ng")
}
