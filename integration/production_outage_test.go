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

// briefly is a life of near copies after which a test's reads must go to the server.
const briefly = 50 * time.Millisecond

// outage is a warm cache whose server is about to freeze.
type outage struct {
	countingOrigin
	server *servers.Server
	url    string
	cache  *Cache
	keys   []string
}

func newOutage(t *testing.T, k kind, s *servers.Server, nearFor time.Duration) *outage {
	o := &outage{server: s, url: k.url(s.Addr()), keys: Numbers(200)}
	opts := production(o.url)
	opts.Near.For = nearFor
	opts.StandbyFor = time.Hour // However slowly the test runs, no copy ends and hardly any is due for a reload.
	o.cache = New(t, opts)

	// The first trip has the key written by which an empty server is told from one that kept its data.
	Holds(t, o.cache, "key", "")
	Until(t, "the server has the witness", func() bool {
		if k.name == "redis" {
			return s.Do("DBSIZE") == "1"
		}
		return s.Stat("curr_items") == 1
	})
	values, err := Echo(t.Context(), o.keys)
	require.NoError(t, err)
	require.NoError(t, o.cache.SetMany(t.Context(), values))
	o.readAll(t, o.cache, o.keys...)
	return o
}

// freeze returns once the copies stand in for the frozen server.
func (o *outage) freeze(t *testing.T) {
	o.server.Freeze()
	Until(t, "every key is served from standby", func() bool { return o.readFromStandby(t) == len(o.keys) })
	assert.Zero(t, o.loads.Load(), "loads while the server was frozen")
}

// readFromStandby reads every key, and returns how many came from standby.
func (o *outage) readFromStandby(t *testing.T) int {
	before := o.cache.Stats().StandbyHits
	o.readAll(t, o.cache, o.keys...)
	return int(o.cache.Stats().StandbyHits - before)
}

func TestCopiesServeOnWhenAFrozenServerComesBackEmpty(t *testing.T) {
	t.Parallel()
	onBoth(t, func(t *testing.T, k kind, s *servers.Server) {
		t.Parallel()
		// On Redis, the silence of the subscription sends reads to the server.
		o := newOutage(t, k, s, map[string]time.Duration{"memcached": briefly}[k.name])
		o.freeze(t)
		s.Kill()
		s.Start()

		Set(t, plainInstance(t, o.cache, o.url), "new", "v-new")
		Until(t, "the cache reads its server again", func() bool {
			o.readAll(t, o.cache, o.keys...)
			_, found, _ := o.cache.Get(t.Context(), "new")
			return found
		})
		o.readAll(t, o.cache, o.keys...)
		assert.LessOrEqual(t, o.loads.Load(), int64(len(o.keys)/20))

		Set(t, plainInstance(t, o.cache, o.url), o.keys[0], "the server's")
		UntilHolds(t, o.cache, o.keys[0], "the server's")
	})
}

func TestFrozenServerThatComesBackWithItsDataIsBelieved(t *testing.T) {
	t.Parallel()
	onBoth(t, func(t *testing.T, k kind, s *servers.Server) {
		t.Parallel()
		o := newOutage(t, k, s, briefly)
		o.freeze(t)
		o.readAll(t, o.cache, "loaded meanwhile")
		UntilHolds(t, o.cache, "loaded meanwhile", "v-loaded meanwhile")
		s.Thaw()

		other := plainInstance(t, o.cache, o.url)
		changed, removed := o.keys[0], o.keys[1]
		Set(t, other, changed, "new")
		require.NoError(t, other.Unset(t.Context(), removed))
		UntilHolds(t, o.cache, changed, "new")
		UntilHolds(t, o.cache, removed, "")
		UntilHolds(t, o.cache, "loaded meanwhile", "")

		o.keys = o.keys[2:]
		Until(t, "no key is served from standby", func() bool { return o.readFromStandby(t) == 0 })
		assert.EqualValues(t, 1, o.loads.Load())
		Serves(t, o.cache, removed, Value("new"), "new", cached.Loaded)
	})
}
