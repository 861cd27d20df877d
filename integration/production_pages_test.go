package integration

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached/cachedhttp"
	"github.com/cached/cached/integration/servers"
	. "github.com/cached/cached/internal/cachetest"
)

// versionedPage has a variant for each language, and a new version after each POST.
type versionedPage struct{ version, fills atomic.Int64 }

func (p *versionedPage) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.Method == http.MethodPost {
		p.version.Add(1)
		return
	}
	p.fills.Add(1)
	version := p.version.Load()
	time.Sleep(50 * time.Millisecond)
	w.Header().Set("Cache-Control", "public, max-age=3600")
	w.Header().Set("Vary", "Accept-Language")
	fmt.Fprint(w, r.Header.Get("Accept-Language"), version)
}

func TestTwoInstancesShareAPageItsPurgeAndAnOutage(t *testing.T) {
	t.Parallel()
	onBoth(t, func(t *testing.T, k kind, s *servers.Server) {
		t.Parallel()
		var page versionedPage
		instance := func() (*cachedhttp.Cache, http.Handler) {
			opts := production(k.url(s.Addr()))
			opts.StandbyFor = time.Hour // However slowly the test runs, no copy ends.
			if k.name == "memcached" {
				opts.Near.For = briefly // It carries no evictions.
			}
			c, err := cachedhttp.New("pages", opts)
			require.NoError(t, err)
			return c, closing(t, c).Middleware(cachedhttp.Rules{})(&page)
		}
		_, a := instance()
		cacheOfB, b := instance()
		ask := func(h http.Handler, method, language string) string {
			r := httptest.NewRequestWithContext(t.Context(), method, "http://site.test/page", nil)
			r.Header.Set("Accept-Language", language)
			w := httptest.NewRecorder()
			h.ServeHTTP(w, r)
			assert.Equal(t, http.StatusOK, w.Code)
			return w.Body.String()
		}
		languages := []string{"en", "fr", "de"}
		serves := func(h http.Handler, version string) bool {
			all := true
			for _, language := range languages {
				all = ask(h, http.MethodGet, language) == language+version && all
			}
			return all
		}

		var crowd sync.WaitGroup
		for i := range 30 {
			language := languages[i%3]
			crowd.Go(func() { assert.Equal(t, language+"0", ask([]http.Handler{a, b}[i%2], http.MethodGet, language)) })
		}
		crowd.Wait()
		require.EqualValues(t, len(languages), page.fills.Load(), "one fill of each variant")

		ask(a, http.MethodPost, "")
		require.True(t, serves(a, "1"), "the instance that took the POST")
		Until(t, "the other instance has dropped every variant", func() bool { return serves(b, "1") })
		Until(t, "every variant is stored again", func() bool {
			before := page.fills.Load()
			return serves(a, "1") && serves(b, "1") && page.fills.Load() == before
		})
		if k.name == "redis" { // The eviction that follows the other's fill may have taken a copy.
			Until(t, "every variant has a copy", func() bool {
				before := cacheOfB.Stats().NearHits
				time.Sleep(briefly)
				serves(b, "1")
				return cacheOfB.Stats().NearHits-before >= uint64(len(languages))
			})
		}

		s.Freeze()
		fills := page.fills.Load()
		Until(t, "pages come from standby", func() bool { return serves(b, "1") && cacheOfB.Stats().StandbyHits > 0 })
		assert.Equal(t, fills, page.fills.Load(), "fills while the server was frozen")
		ask(b, http.MethodPost, "")
		require.True(t, serves(b, "2"), "the instance that took a POST in the outage")

		s.Thaw()
		Until(t, "the purge is repeated", func() bool { return serves(a, "2") })
	})
}
