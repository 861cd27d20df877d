package integration

import (
	"context"
	"errors"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	"github.com/cached/cached/integration/servers"
	. "github.com/cached/cached/internal/cachetest"
)

// shop is one instance of a service whose pages are built from its prices. Every price is the one in row.
type shop struct {
	t      *testing.T
	row    *atomic.Int64
	prices *cached.Cache[int64]
	pages  *Cache
}

// newShop opens a backend of its own, so that it shares nothing in this process with another instance.
func newShop(t *testing.T, url string, row *atomic.Int64, change func(*cached.Options)) shop {
	opts := production("")
	opts.Backend = open(t, url)
	change(&opts)
	return shop{t, row, Open[int64](t, "prices", opts), Open[string](t, "pages", opts)}
}

func grouped(o *cached.Options) { o.Group = "shop" }

func (s shop) load(ctx context.Context, key string) (int64, error) {
	read := func(context.Context) (int64, error) { return s.row.Load(), nil }
	return s.prices.GetOrElse(ctx, key, read, cached.Tags("price:"+key))
}

func (s shop) price(key string) int64 {
	price, err := s.load(s.t.Context(), key)
	require.NoError(s.t, err)
	return price
}

func (s shop) page(key string) string {
	page, err := s.pages.GetOrElse(s.t.Context(), key, func(ctx context.Context) (string, error) {
		price, err := s.load(ctx, key)
		return "costs " + strconv.FormatInt(price, 10), err
	})
	require.NoError(s.t, err)
	return page
}

// keepCopies returns once the key's price and page are both served from the near tier.
func (s shop) keepCopies(key string) {
	Until(s.t, "near copies of the price and the page", func() bool {
		prices, pages := s.prices.Stats().NearHits, s.pages.Stats().NearHits
		s.price(key)
		s.page(key)
		return s.prices.Stats().NearHits > prices && s.pages.Stats().NearHits > pages
	})
}

// onBothShops runs a test in parallel on each kind of server. Only an eviction ends a copy on Redis; memcached has none.
func onBothShops(t *testing.T, change func(*cached.Options), run func(t *testing.T, a, b shop)) {
	t.Parallel()
	onBoth(t, func(t *testing.T, k kind, s *servers.Server) {
		t.Parallel()
		row := new(atomic.Int64)
		set := func(o *cached.Options) {
			o.Near.For = map[string]time.Duration{"redis": time.Hour, "memcached": 200 * time.Millisecond}[k.name]
			change(o)
		}
		run(t, newShop(t, k.url(s.Addr()), row, set), newShop(t, k.url(s.Addr()), row, set))
	})
}

func TestTagOfAPriceReachesItsPageInEveryInstanceOfTheGroup(t *testing.T) {
	onBothShops(t, grouped, func(t *testing.T, a, b shop) {
		for _, s := range []shop{a, b} {
			s.keepCopies("kettle")
			s.keepCopies("mug")
		}
		a.row.Store(1)
		require.NoError(t, a.prices.InvalidateTags(t.Context(), "price:kettle"))
		assert.Equal(t, "costs 1", a.page("kettle"))
		Until(t, "the other instance has the new page", func() bool { return b.page("kettle") == "costs 1" })

		a.row.Store(2)
		require.NoError(t, b.pages.MarkTagsStale(t.Context(), "price:kettle"))
		Until(t, "the marked page is refreshed", func() bool { return a.page("kettle") == "costs 2" })
		assert.Equal(t, "costs 0", b.page("mug"))
	})
}

func TestPageIsNotBuiltFromACopyWhoseEvictionIsLate(t *testing.T) {
	t.Parallel()
	onBoth(t, func(t *testing.T, k kind, s *servers.Server) {
		t.Parallel()
		row, proxy := new(atomic.Int64), servers.NewProxy(t, s)
		plain := func(*cached.Options) {}
		editor := newShop(t, k.url(s.Addr()), row, plain)
		// Only the prices go through the proxy, so their evictions come after the pages' replies.
		reader := newShop(t, k.url(proxy.Addr()), row, plain)
		reader.pages = plainInstance(t, editor.pages, k.url(s.Addr()))
		for _, key := range Numbers(5) {
			proxy.Delay.Store(0)
			Until(t, "a near copy of the price", func() bool {
				before := reader.prices.Stats().NearHits
				reader.price(key)
				return reader.prices.Stats().NearHits > before
			})
			reader.page(key)
			proxy.Delay.Store(int64(30 * time.Millisecond))

			want := "costs " + strconv.FormatInt(row.Add(1), 10)
			require.NoError(t, errors.Join(editor.prices.Unset(t.Context(), key), editor.pages.Unset(t.Context(), key)))
			assert.Equal(t, want, reader.page(key))
			assert.Equal(t, want, editor.page(key))
		}
	})
}

func TestValueFromALaggingReplicaEndsWithTheLagInEveryInstance(t *testing.T) {
	const lag = 1500 * time.Millisecond
	lagging := func(o *cached.Options) { o.Group, o.ReplicaLag = "shop", lag }
	onBothShops(t, lagging, func(t *testing.T, a, b shop) {
		keys := []string{"unset", "invalidated"}
		require.NoError(t, errors.Join(a.prices.Unset(t.Context(), "unset"), a.pages.InvalidateTags(t.Context(), "price:invalidated")))
		over := time.Now().Add(lag + 10*time.Millisecond)
		for _, key := range append(keys, "untouched") {
			require.Equal(t, "costs 0", b.page(key))
			require.Zero(t, a.price(key))
		}
		assert.Zero(t, a.prices.Stats().Loads, "within the lag, loads are still shared")

		a.row.Store(1) // The replica catches up.
		time.Sleep(time.Until(over))
		for _, key := range keys {
			assert.Equal(t, "costs 1", b.page(key), key)
			assert.EqualValues(t, 1, a.price(key), key)
		}
		assert.Equal(t, "costs 0", b.page("untouched"))
	})
}

func TestAuditFindsOneForgottenUnsetAmongTwentyKeys(t *testing.T) {
	t.Parallel()
	onBoth(t, func(t *testing.T, k kind, s *servers.Server) {
		t.Parallel()
		var logs Logs
		auditor := newShop(t, k.url(s.Addr()), new(atomic.Int64), func(o *cached.Options) { o.Audit, o.Logger = 1, logs.Logger() })
		editor := newShop(t, k.url(s.Addr()), auditor.row, func(*cached.Options) {})
		for _, key := range Numbers(20) {
			editor.price(key)
		}
		editor.row.Store(1)
		for _, key := range Numbers(20) {
			if key != "13" {
				require.NoError(t, editor.prices.Unset(t.Context(), key))
			}
			editor.price(key)
		}
		for i, key := range Numbers(20) {
			auditor.price(key)
			Until(t, "the audit of "+key, func() bool { return auditor.prices.Stats().Audits > uint64(i) })
		}
		server := Open[int64](t, "prices", at(k.url(s.Addr())))
		Until(t, "the audit has stored the right price", func() bool {
			price, _, _ := server.Get(t.Context(), "13")
			return price == 1
		})
		assert.EqualValues(t, 1, auditor.prices.Stats().Mismatches)
		assert.Equal(t, 1, logs.Count("audit found a wrong value"))
		assert.Regexp(t, `audit found a wrong value.* key=13 `, logs.String())
	})
}

func TestNothingOldIsThereWhenACacheIsOnAgain(t *testing.T) {
	onBothShops(t, grouped, func(t *testing.T, a, b shop) {
		for _, key := range []string{"set", "invalidated", "untouched"} {
			a.keepCopies(key)
			b.keepCopies(key)
		}
		require.NoError(t, errors.Join(a.prices.SetMode(cached.ModeOff), a.pages.SetMode(cached.ModeOff)))
		a.row.Store(1)
		assert.Equal(t, "costs 1", a.page("untouched"))
		require.NoError(t, errors.Join(a.prices.Set(t.Context(), "set", 1), a.prices.InvalidateTags(t.Context(), "price:invalidated")))

		a.row.Store(2)
		require.NoError(t, errors.Join(a.prices.SetMode(cached.ModeOn), a.pages.SetMode(cached.ModeOn)))
		assert.EqualValues(t, 2, a.price("set"))
		assert.Equal(t, "costs 2", a.page("invalidated"))
		assert.Equal(t, "costs 0", a.page("untouched"))
		Until(t, "the instance that stayed on has heard", func() bool { return b.price("set") == 2 && b.page("invalidated") == "costs 2" })
	})
}

func TestACLUserNeedsTheseMorePatternsForGroupAndReplicaLag(t *testing.T) {
	t.Parallel()
	s, opts, ctx := servers.Redis(t), production(""), t.Context()
	opts.Group, opts.ReplicaLag = "pets", time.Minute
	opts.Near = lasting
	url := "redis://" + documentedUser(t, s, "~::pets:*", "&cached:{%3A%3Apets}*", "~:::kittens:*")
	instance := func() *Cache {
		opts.Backend = open(t, url)
		return Open[string](t, "kittens", opts)
	}
	c, follower := instance(), instance()
	for _, remove := range []func() error{
		func() error { return c.Unset(ctx, "key") },
		func() error { return c.InvalidateTags(ctx, "tag") },
		func() error { return c.Clear(ctx) },
	} {
		Set(t, c, "key", "v", cached.Tags("tag"))
		untilNear(t, follower, "v")
		require.NoError(t, errors.Join(c.MarkStale(ctx, "key"), c.MarkTagsStale(ctx, "tag"), remove()))
		UntilHolds(t, follower, "key", "")
	}
	Serves(t, c, "other", Value("v"), "v", cached.Loaded, cached.Tags("tag"))
	assert.Equal(t, "[]", s.Do("ACL", "LOG"))

	s.Do("ACL", "SETUSER", "app", "resetkeys", "~kittens:*", "~:kittens:*")
	assert.ErrorContains(t, c.InvalidateTags(ctx, "tag"), "NOPERM")
	assert.ErrorContains(t, c.Unset(ctx, "key"), "NOPERM")
}
