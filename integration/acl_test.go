package integration

import (
	"errors"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	"github.com/cached/cached/backend"
	"github.com/cached/cached/integration/servers"
	. "github.com/cached/cached/internal/cachetest"
)

// documentedUser makes the manual's user with more rules, and returns its part of a URL.
func documentedUser(t *testing.T, s *servers.Server, rules ...string) string {
	manual, err := os.ReadFile("../docs/backends.md")
	require.NoError(t, err)
	var command []any
	for _, word := range append(strings.Fields(string(regexp.MustCompile(`(?m)^ACL SETUSER .*`).Find(manual))), rules...) {
		command = append(command, word)
	}
	s.Do(command...)
	return "app:secret@" + s.Addr()
}

// anyNameUser has the manual's commands, for a cache of any name.
func anyNameUser(t *testing.T, s *servers.Server) string {
	return documentedUser(t, s, "allkeys", "allchannels")
}

func useEveryFeature(t *testing.T, url string) {
	var logs Logs
	opts, ctx := cached.Options{URL: url, Lease: time.Minute, Near: lasting, Tags: []string{"tag"}, Logger: logs.Logger()}, t.Context()
	c, follower := Open[string](t, "kittens", opts), Open[string](t, "kittens", opts)
	Ask(ctx, c, "key", Failure(ErrOrigin)).Ends(t, ErrOrigin)
	Serves(t, c, "key", Value("v"), "v", cached.Loaded)
	AskMany(ctx, c, Echo, Numbers(20)...).Ends(t, nil)
	Holds(t, follower, "7", "v-7")
	_, err := c.Inspect(ctx, "key")
	require.NoError(t, errors.Join(err, c.Ping(ctx), c.SetMany(ctx, map[string]string{"1": "v", "2": "v"}),
		c.MarkStale(ctx, "1", "2"), c.MarkTagsStale(ctx, "tag"), c.UnsetMany(ctx, "1", "2")))
	for _, remove := range []func() error{
		func() error { return c.Unset(ctx, "key") },
		func() error { return c.InvalidateTags(ctx, "tag") },
		func() error { return c.Clear(ctx) },
	} {
		Set(t, c, "key", "v")
		untilNear(t, follower, "v")
		require.NoError(t, remove())
		UntilHolds(t, follower, "key", "")
	}
	assert.Zero(t, c.Stats().BackendErrors+follower.Stats().BackendErrors, logs.String())
}

func TestDocumentedACLUserIsRefusedNothing(t *testing.T) {
	t.Parallel()
	s := servers.Redis(t)
	useEveryFeature(t, "redis://"+documentedUser(t, s)+"/1")
	nodes := servers.Cluster(t)
	for _, node := range nodes {
		documentedUser(t, node)
	}
	useEveryFeature(t, "redis+cluster://app:secret@"+nodes[0].Addr())
	for _, server := range append(nodes, s) {
		assert.Equal(t, "[]", server.Do("ACL", "LOG"))
	}
}

func TestACLUserNeedsNoOptionalCommand(t *testing.T) {
	t.Parallel()
	nodes := servers.Cluster(t)
	for _, node := range nodes {
		documentedUser(t, node, "-evalsha", "-ping", "-unsubscribe", "-cluster|nodes")
	}
	url := "redis+cluster://app:secret@" + nodes[0].Addr()
	useEveryFeature(t, url)

	sub := subscribe(t, open(t, url), "kittens")
	refusedPings := func() (n int) {
		for _, node := range nodes {
			n += node.Info("errorstat_NOPERM")
		}
		return n
	}
	before := refusedPings()
	Until(t, "more heartbeats than the longest silence holds", func() bool { return refusedPings() > before+8 })
	assert.Empty(t, sub.ended)
}

func TestRefusedEVALSHAIsTriedOnce(t *testing.T) {
	t.Parallel()
	s := servers.Redis(t)
	b := open(t, "redis://"+documentedUser(t, s, "-evalsha")).(backend.Swapper)
	for _, key := range Numbers(5) {
		swapped, err := b.Swap(t.Context(), "kittens:"+key, nil, []byte("v"), 0)
		require.NoError(t, err)
		assert.True(t, swapped)
	}
	assert.Equal(t, 1, s.Info("errorstat_NOPERM"))
}

func TestRefusedChannelEndsItsOwnSubscriptionAlone(t *testing.T) {
	t.Parallel()
	s := servers.Redis(t)
	b := open(t, "redis://"+documentedUser(t, s))
	refused := func(b backend.Backend, channel string) {
		err := b.(backend.Broadcaster).Subscribe(t.Context(), channel, nil, func() { t.Error("a sign of life") })
		require.ErrorContains(t, err, "NOPERM")
	}
	refused(b, "puppies")
	allowed := subscribe(t, b, "kittens")
	dials := s.Info("cmdstat_hello")
	refused(b, "puppies")
	s.Do("PUBLISH", "cached:{kittens}", "still here")
	assert.Equal(t, "still here", Receive(t, allowed.messages))
	assert.Equal(t, dials+2, s.Info("cmdstat_hello"), "only the test's own commands dial")

	for _, rule := range []string{"resetchannels", "-subscribe", "-publish"} {
		refused(open(t, "redis://"+documentedUser(t, servers.Redis(t), rule)), "kittens")
	}
}

func TestACLUserWithNoChannelsWorksAndBacksOff(t *testing.T) {
	t.Parallel()
	var logs Logs
	s := servers.Redis(t)
	proxy := servers.NewProxy(t, s)
	documentedUser(t, s, "resetchannels")
	began := time.Now()
	c := Open[string](t, "kittens", cached.Options{URL: "redis://app:secret@" + proxy.Addr(), Near: lasting, Lease: time.Minute, Logger: logs.Logger()})
	Serves(t, c, "key", Value("old"), "old", cached.Loaded)
	Set(t, c, "key", "new")
	Holds(t, c, "key", "new")

	// With pauses that did not grow, there would be ten of each a second.
	time.Sleep(3*time.Second - time.Since(began))
	dials, refusals := proxy.Dials.Load(), s.Info("errorstat_NOPERM")
	since := time.Now()
	time.Sleep(2 * time.Second)
	most := 2 * time.Since(since).Seconds()
	assert.LessOrEqual(t, float64(proxy.Dials.Load()-dials), most, "dials")
	assert.LessOrEqual(t, float64(s.Info("errorstat_NOPERM")-refusals), 2*most, "refused subscriptions and messages")
	assert.Zero(t, c.Stats().NearHits)
	assert.Equal(t, 1, logs.Count("near tier is off"), logs.String())

	s.Do("ACL", "SETUSER", "app", "allchannels")
	untilNear(t, c, "new")
}

func TestACLUserWithoutTagRecordsLosesOnlyTaggedKeys(t *testing.T) {
	t.Parallel()
	s := servers.Redis(t)
	for mix, opts := range mixes(at("redis://" + documentedUser(t, s, "resetkeys", "~kittens:*"))) {
		t.Run(mix, func(t *testing.T) {
			opts.Tags = nil
			c := Open[string](t, "kittens", opts)
			Set(t, c, "key", "v")
			stop := crowd(t, 4, func(int) {
				got, err := c.GetOrElse(t.Context(), "tagged", Value("loaded"), cached.Tags("tag"))
				assert.NoError(t, err)
				assert.Equal(t, "loaded", got)
			})
			Until(t, "more refusals than a breaker allows", func() bool {
				Holds(t, c, "key", "v")
				return c.Stats().BackendErrors > 50
			})
			stop()
			Holds(t, c, "tagged", "")
			require.NoError(t, c.Clear(t.Context()))
			Holds(t, c, "key", "")
			require.ErrorContains(t, c.InvalidateTags(t.Context(), "tag"), "NOPERM")
			Set(t, c, "key", "new")
			Holds(t, c, "key", "new")
		})
	}
}
