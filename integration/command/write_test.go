package command_test

import (
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	"github.com/cached/cached/codec/cbor"
	"github.com/cached/cached/integration/servers"
	. "github.com/cached/cached/internal/cachetest"
)

func stateOf(t *testing.T, c *Cache, key string) cached.EntryState {
	info, err := c.Inspect(t.Context(), key)
	require.NoError(t, err)
	return info.State
}

func TestWritesReachEntriesOfAnyFormatAndNoOthers(t *testing.T) {
	onBoth(t, func(t *testing.T, _ *servers.Server, url string) {
		o, value := at(t, url), strings.Repeat("v", 200)
		c := Open[string](t, "n", cached.Options{URL: url, Expire: time.Hour, Codec: cbor.Codec, CompressAbove: 1, Version: "2"})
		Set(t, c, "other", value, cached.Tags("other"))
		for _, tc := range []struct {
			args, says string
			want       cached.EntryState
		}{
			{"unset n none k", "key \"none\" had no entry\nkey \"k\" removed\n", cached.EntryAbsent},
			{"stale n k none", "key \"k\" marked stale\nkey \"none\" had no entry\n", cached.EntryStale},
			{"stale -tags n t", "tag \"t\" marked stale\n", cached.EntryStale},
			{"invalidate n u t", "tag \"u\" invalidated\ntag \"t\" invalidated\n", cached.EntryInvalidated},
		} {
			Set(t, c, "k", value, cached.Tags("t"))
			assert.Contains(t, o.text(done, strings.Fields(tc.args)...), tc.says)
			assert.Equal(t, tc.want, stateOf(t, c, "k"), tc.args)
			if tc.want == cached.EntryStale {
				Holds(t, c, "k", value)
			}
		}
		assert.Equal(t, cached.EntryFresh, stateOf(t, c, "other"))

		r, onRedis := o.json(done, "unset", "n", "other", "none"), strings.HasPrefix(url, "redis")
		assert.Equal(t, onRedis, len(r.Notes) == 0, "only memcached has a note on near copies")
		assert.Equal(t, report{Cache: "n", Did: "removed", Keys: []string{"other", "none"}, Absent: []string{"none"}, Evicted: onRedis, Notes: r.Notes}, r)
	})
}

func TestEveryWriteEvictsNearCopies(t *testing.T) {
	for name, start := range map[string]func(*testing.T) string{
		"database 3": func(t *testing.T) string { return redisURL(servers.Redis(t)) + "&db=3" },
		"cluster":    func(t *testing.T) string { return "redis+cluster://" + servers.Cluster(t)[0].Addr() + patientRedis },
	} {
		t.Run(name, func(t *testing.T) {
			url := start(t)
			c := Open[string](t, "n", cached.Options{URL: url, Near: cached.Near{MaxEntries: 10, For: time.Hour}})
			fresh := func() (fresh, near bool) {
				before := c.Stats()
				_, _, err := c.Get(t.Context(), "k")
				require.NoError(t, err)
				return c.Stats().FreshHits > before.FreshHits, c.Stats().NearHits > before.NearHits
			}
			for _, args := range []string{"unset n k", "stale n k", "stale -tags n t", "invalidate n t", "clear n -yes"} {
				Set(t, c, "k", "v", cached.Tags("t"))
				Until(t, "a fresh near hit", func() bool { fresh, near := fresh(); return fresh && near })
				assert.Contains(t, at(t, url).text(done, strings.Fields(args)...), "near copies evicted")
				Until(t, args+" is seen", func() bool { fresh, _ := fresh(); return !fresh })
			}
		})
	}
}

func ttl(t *testing.T, s *servers.Server, key string) time.Duration {
	seconds, err := strconv.Atoi(s.Do("TTL", key))
	require.NoError(t, err)
	return time.Duration(seconds) * time.Second
}

func TestATagsRecordOutlivesTheEntriesThatLackTheTag(t *testing.T) {
	s := servers.Redis(t)
	url := redisURL(s)
	writer := Open[string](t, "n", cached.Options{URL: url})
	for verb, want := range map[string]cached.EntryState{"invalidate": cached.EntryInvalidated, "stale -tags": cached.EntryStale} {
		for _, tc := range []struct {
			operator
			lasts time.Duration
		}{
			{at(t, url), -time.Second}, // Redis's word for no expiry.
			{withConfig(t, "backend: "+url), -time.Second},
			{withConfig(t, "backend: "+url+"\nexpire: 1m\ncaches: {n: {expire: 24h, staleIfError: 1h, loadTimeout: 10m}}"), 25*time.Hour + 10*time.Minute},
		} {
			s.Do("FLUSHALL")
			Set(t, writer, "k", "v")
			tc.run(done, strings.Fields(verb+" n all")...)
			assert.Equal(t, want, stateOf(t, Open[string](t, "n", cached.Options{URL: url, Tags: []string{"all"}}), "k"))
			assert.InEpsilon(t, tc.lasts, ttl(t, s, ":n:all"), 0.001)
		}
	}
}

func TestStaleExtendsNoEntrysLife(t *testing.T) {
	s := servers.Redis(t)
	url := redisURL(s)
	c := Open[string](t, "n", cached.Options{URL: url, Expire: time.Hour, StaleIfError: time.Hour})
	Set(t, c, "k", "v")
	plant(t, url, "n:node", `{"b":0,"d":"v"}`)

	withConfig(t, "backend: "+url+"\nexpire: 1h\nstaleIfError: 1h").run(done, "stale", "n", "k", "node")
	assert.InEpsilon(t, 2*time.Hour, ttl(t, s, "n:k"), 0.05)
	assert.InEpsilon(t, 2*time.Hour, ttl(t, s, "n:node"), 0.05)

	Set(t, c, "k", "v")
	_, stderr := at(t, url).run(done, "stale", "n", "k")
	assert.Contains(t, stderr, "StaleIfError")
	assert.InEpsilon(t, time.Hour, ttl(t, s, "n:k"), 0.05)
}

func TestClearNeedsAYesAndSparesOtherCaches(t *testing.T) {
	url := redisURL(servers.Redis(t))
	o, c, other := at(t, url), Open[string](t, "n*", cached.Options{URL: url}), Open[string](t, "no", cached.Options{URL: url})
	Set(t, other, "k", "v")
	for answer, code := range map[string]int{"": failed, "\n": failed, "n\n": failed, "yesterday\n": failed, "y\n": done, " YES\r\n": done} {
		Set(t, c, "k", "v")
		o.types = answer
		_, stderr := o.run(code, "clear", "n*")
		assert.Contains(t, stderr, `Remove every key of "n*" on redis://`)
		assert.Equal(t, code == done, stateOf(t, c, "k") == cached.EntryAbsent, "%q", answer)
	}
	Holds(t, other, "k", "v")
}

func TestTagsReachTheWholeGroup(t *testing.T) {
	onBoth(t, func(t *testing.T, _ *servers.Server, url string) {
		opts := cached.Options{URL: url, Group: "shop"}
		if strings.HasPrefix(url, "redis") {
			opts.Near = cached.Near{MaxEntries: 10, For: time.Hour}
		}
		pages := Open[string](t, "pages", opts)
		for _, o := range []operator{
			withConfig(t, "backend: "+url+"\ngroup: shop"),
			{t: t, flags: []string{"-backend", url, "-group", "shop"}},
		} {
			Set(t, pages, "k", "v", cached.Tags("t"))
			assert.Equal(t, "fresh", o.json(done, "inspect", "pages", "k").State)
			assert.Equal(t, "shop", o.json(done, "stale", "-tags", "prices", "t").Group)
			assert.Equal(t, cached.EntryStale, stateOf(t, pages, "k"))

			Set(t, pages, "k", "v", cached.Tags("t"))
			Until(t, "any near tier has a copy", func() bool {
				before := pages.Stats().NearHits
				Holds(t, pages, "k", "v")
				return opts.Near.MaxEntries == 0 || pages.Stats().NearHits > before
			})
			assert.Contains(t, o.text(done, "invalidate", "prices", "t"), `tag "t" invalidated in group "shop"`)
			UntilHolds(t, pages, "k", "")
		}
		for _, verb := range []string{"inspect pages k", "invalidate pages t"} {
			_, stderr := at(t, url).run(done, strings.Fields(verb)...)
			assert.Contains(t, stderr, "give -group", verb)
		}
	})
}

func TestValueLoadedAfterAnUnsetLastsOnlyForTheLag(t *testing.T) {
	onBoth(t, func(t *testing.T, _ *servers.Server, url string) {
		c := Open[string](t, "n", cached.Options{URL: url, Expire: time.Hour, ReplicaLag: time.Minute})
		for key, tc := range map[string]struct {
			operator
			lasts time.Duration
		}{
			"file":    {withConfig(t, "backend: "+url+"\nreplica_lag: 1m"), time.Minute},
			"flag":    {operator{t: t, flags: []string{"-backend", url, "-replica-lag", "1m"}}, time.Minute},
			"neither": {at(t, url), time.Hour},
		} {
			tc.run(done, "unset", "n", key)
			Serves(t, c, key, Value("old"), "old", cached.Loaded)
			assert.WithinDuration(t, time.Now().Add(tc.lasts), tc.json(done, "inspect", "n", key).ExpiresAt, 30*time.Second, key)
		}
	})
}

func TestModeAndAuditChangeNothingThatTheCommandDoes(t *testing.T) {
	url := redisURL(servers.Redis(t))
	c := Open[string](t, "n", cached.Options{URL: url})
	for _, mode := range []string{"off", "shadow"} {
		o := withConfig(t, "backend: "+url+"\naudit: 1\nmode: "+mode)
		Set(t, c, "k", "v")
		stdout, stderr := o.run(done, "get", "n", "k")
		assert.Equal(t, "\"v\"\n", stdout)
		assert.Contains(t, stderr, "mode is "+mode)
		assert.Equal(t, cached.EntryFresh, stateOf(t, c, "k"))
		o.run(done, "stale", "n", "k")
		assert.Equal(t, cached.EntryStale, stateOf(t, c, "k"), "a cache that is off would have removed it")
		o.run(done, "unset", "n", "k")
		assert.Equal(t, cached.EntryAbsent, stateOf(t, c, "k"))
	}
}

func TestRefusedChannelOfAGroupIsReported(t *testing.T) {
	s := servers.Redis(t)
	s.Do("ACL", "SETUSER", "app", "on", ">secret", "allkeys", "allcommands", "&cached:{n}*")
	o := withConfig(t, "backend: redis://app:secret@"+s.Addr()+patientRedis+"\ngroup: shop")
	o.run(notEvicted, "invalidate", "n", "t")
	s.Do("ACL", "SETUSER", "app", "&cached:{%3A%3Ashop}*")
	assert.True(t, o.json(done, "invalidate", "n", "t").Evicted)
}
