package main

import (
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	"github.com/cached/cached/cachedhttp"
)

func newCache(t *testing.T) *cachedhttp.Cache {
	cache, err := cachedhttp.New("proxy", cached.Options{URL: "memory://"})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, cache.Close()) })
	return cache
}

func TestProxyReusesAResponseUntilItsPageChanges(t *testing.T) {
	origin := httptest.NewServer(newOrigin())
	defer origin.Close()
	proxy, err := newProxy(newCache(t), origin.URL, "X-Attempt, X-Sent-At")
	require.NoError(t, err)

	for _, step := range []struct{ name, method, header, body, status string }{
		{"the first request", http.MethodGet, "", "run 1\n", "proxy; fwd=uri-miss"},
		{"the same again", http.MethodGet, "", "run 1\n", "proxy; hit"},
		{"with an ignored header", http.MethodGet, "X-Sent-At", "run 1\n", "proxy; hit"},
		{"with another header", http.MethodGet, "X-Tenant", "run 2\n", "proxy; fwd=vary-miss"},
		{"a change", http.MethodPost, "", "run 3\n", "proxy; fwd=method"},
		{"after the change", http.MethodGet, "", "run 4\n", "proxy; fwd=uri-miss"},
	} {
		r := httptest.NewRequestWithContext(t.Context(), step.method, "/page", nil)
		if step.header != "" {
			r.Header.Set(step.header, "1")
		}
		w := httptest.NewRecorder()
		proxy.ServeHTTP(w, r)
		assert.Equal(t, step.body, w.Body.String(), step.name)
		assert.Contains(t, w.Header().Get("Cache-Status"), step.status, step.name)
	}
}

func TestOriginNeedsAScheme(t *testing.T) {
	_, err := newProxy(newCache(t), "localhost:3000", "")
	require.ErrorContains(t, err, "want a URL with a scheme")
}
