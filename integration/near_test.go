package integration

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	"github.com/cached/cached/integration/servers"
	. "github.com/cached/cached/internal/cachetest"
)

// lasting keeps copies for so long that only an eviction can end them.
var lasting = cached.Near{MaxEntries: 100, For: time.Hour}

// untilNear waits until c serves want from its near tier.
func untilNear(t *testing.T, c *Cache, want string) {
	t.Helper()
	Until(t, "a near hit of "+want, func() bool {
		before := c.Stats().NearHits
		got, _, _ := c.Get(t.Context(), "key")
		return got == want && c.Stats().NearHits > before
	})
}

func checkNearFollows(t *testing.T, opts cached.Options) {
	opts.Near, opts.Tags = lasting, []string{"tag"}
	fleet, ctx := Fleet(t, 2, opts), t.Context()
	writer, follower := fleet[0], fleet[1]
	for _, w := range []struct {
		want  string
		write func() error
	}{
		{"new", func() error { return writer.Set(ctx, "key", "new") }},
		{"", func() error { return writer.Unset(ctx, "key") }},
		{"", func() error { return writer.InvalidateTags(ctx, "tag") }},
		{"", func() error { return writer.Clear(ctx) }},
	} {
		Set(t, writer, "key", "old")
		untilNear(t, writer, "old")
		untilNear(t, follower, "old")
		require.NoError(t, w.write())
		written := time.Now()
		Holds(t, writer, "key", w.want)
		UntilHolds(t, follower, "key", w.want)
		t.Log("followed after", time.Since(written))
	}
}

func TestNearKeepsNoOldCopyAfterItsSubscriptionFails(t *testing.T) {
	t.Parallel()
	s := servers.Redis(t)
	proxy := servers.NewProxy(t, s)
	writer := New(t, cached.Options{URL: redisKind.url(s.Addr()), Near: lasting})
	follower := Open[string](t, writer.Name(), cached.Options{URL: redisKind.url(proxy.Addr()), Near: lasting})
	for name, fail := range map[string]func(){
		"killed":    func() { s.Do("CLIENT", "KILL", "TYPE", "pubsub") },
		"silent":    proxy.Silence,
		"restarted": func() { s.Kill(); s.Start() },
	} {
		Set(t, writer, "key", "old")
		untilNear(t, follower, "old")
		fail()
		Set(t, writer, "key", name)
		untilNear(t, follower, name)
	}
}

func TestNearKeepsNoOldCopyAfterAFailover(t *testing.T) {
	t.Parallel()
	group := servers.StartSentinel(t)
	fleet := Fleet(t, 2, cached.Options{URL: group.URL(), Near: lasting})
	Set(t, fleet[0], "key", "old")
	untilNear(t, fleet[1], "old")
	group.Watcher.Do("SENTINEL", "FAILOVER", "main") // The old master stays up, and goes on answering.
	group.AwaitFailover()
	// With an equal URL it would share the fleet's connections, which may still lead to the old master.
	writer := Open[string](t, fleet[0].Name(), cached.Options{URL: group.URL() + "&pool_size=8", Near: lasting})
	Set(t, writer, "key", "new")
	untilNear(t, fleet[1], "new")
}

func TestNearHitMakesNoTripAndOnMemcachedLastsForItsTime(t *testing.T) {
	t.Parallel()
	proxy := servers.NewProxy(t, servers.Memcached(t))
	fleet := Fleet(t, 2, cached.Options{URL: memcachedKind.url(proxy.Addr()), Near: cached.Near{MaxEntries: 1, For: time.Second}})
	Set(t, fleet[0], "key", "old")
	Set(t, fleet[1], "key", "new")
	trips := proxy.Trips.Load()
	Holds(t, fleet[0], "key", "old")
	assert.Equal(t, trips, proxy.Trips.Load())
	time.Sleep(time.Second)
	Holds(t, fleet[0], "key", "new")
}

// heard returns once follower has applied all that writer has announced so far.
func heard(t *testing.T, writer, follower *Cache) {
	t.Helper()
	Set(t, writer, "marker", "old")
	UntilHolds(t, follower, "marker", "old")
	Set(t, writer, "marker", "new")
	UntilHolds(t, follower, "marker", "new")
}

// checkKeepsCopy fails unless follower's copy of "key" outlives disturb. It has a few
// tries, because a subscription that a busy machine holds up rightly drops every copy.
func checkKeepsCopy(t *testing.T, writer, follower *Cache, disturb func()) {
	t.Helper()
	Set(t, writer, "key", "v")
	heard(t, writer, follower)
	for range 3 {
		untilNear(t, follower, "v")
		disturb()
		heard(t, writer, follower)
		before := follower.Stats().NearHits
		if Holds(t, follower, "key", "v"); follower.Stats().NearHits > before {
			return
		}
	}
	t.Error("a copy was dropped by a write that did not concern it")
}

func TestLargeBatchEvictsOnlyItsOwnNearCopies(t *testing.T) {
	t.Parallel()
	url, keys := redisKind.url(servers.Redis(t).Addr()), Numbers(1100)
	for mix, opts := range mixes(at(url)) {
		t.Run(mix, func(t *testing.T) {
			opts.Near = cached.Near{MaxEntries: 10_000, For: time.Hour}
			fleet := Fleet(t, 2, opts)
			checkKeepsCopy(t, fleet[0], fleet[1], func() {
				values := AskMany(t.Context(), fleet[0], Echo, keys...).Ends(t, nil).Values
				Holds(t, fleet[1], "1099", "v-1099")
				values["1099"] = "new"
				require.NoError(t, fleet[0].SetMany(t.Context(), values))
				UntilHolds(t, fleet[1], "1099", "new")
				require.NoError(t, fleet[0].UnsetMany(t.Context(), keys...))
				UntilHolds(t, fleet[1], "1099", "")
			})
		})
	}
}

func TestWritesInAnotherDatabaseEvictNoNearCopy(t *testing.T) {
	t.Parallel()
	group := servers.StartSentinel(t)
	sentinel := "redis+sentinel://" + group.Watcher.Addr() + "/%d?master_name=main"
	for name, format := range map[string]string{
		"path":               redisKind.url(group.Master.Addr()) + "/%d",
		"parameter":          redisKind.url(group.Master.Addr()) + "?db=%d",
		"sentinel":           sentinel,
		"sentinel, by route": sentinel + "&route_by_latency=true",
	} {
		t.Run(name, func(t *testing.T) {
			in := func(db int) cached.Options {
				return cached.Options{URL: fmt.Sprintf(format, db), Near: lasting, Tags: []string{"tag"}}
			}
			fleet := Fleet(t, 2, in(1))
			stranger := Open[string](t, fleet[0].Name(), in(2))
			checkKeepsCopy(t, fleet[0], fleet[1], func() {
				Set(t, stranger, "key", "other")
				require.NoError(t, stranger.InvalidateTags(t.Context(), "tag"))
				require.NoError(t, stranger.Clear(t.Context()))
			})
		})
	}
}
