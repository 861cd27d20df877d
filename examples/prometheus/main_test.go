package main

import (
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached/internal/testkit"
)

func TestScrapeShowsTheCachesEventsAndNoKey(t *testing.T) {
	handler, err := newHandler()
	require.NoError(t, err)
	server := httptest.NewServer(handler)
	defer server.Close()
	for range 3 {
		greeting, err := testkit.Fetch(t.Context(), server.URL+"/hello/whiskers")
		require.NoError(t, err)
		assert.Equal(t, "Hello, whiskers\n", greeting)
	}
	metrics, err := testkit.Fetch(t.Context(), server.URL+"/metrics")
	require.NoError(t, err)
	assert.Regexp(t, `(?m)^cached_events_total\{cache_event="fresh_hit",cache_name="greetings".*\} 2$`, metrics)
	assert.Regexp(t, `(?m)^cached_event_duration_seconds_count\{cache_event="load",cache_name="greetings".*\} 1$`, metrics)
	assert.NotContains(t, metrics, "whiskers")
}
