package main

import (
	"io"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// The integration module runs this program on memcached and Redis.

func TestEachPhaseSparesTheOrigin(t *testing.T) {
	t.Setenv("CACHE_URL", "")
	for _, c := range []struct{ url, file, fresh, down, fallbacks string }{
		{"", "", "0", "1 +0", "1000"},
		{"", "cached.yaml", "0", "1 +0", "1000"},
		{"noop://", "", "1", "1 +1000", "0"},
	} {
		var out strings.Builder
		require.NoError(t, run(t.Context(), c.url, c.file, &out))
		for phase, want := range map[string]string{ // origin calls, errors, near hits, fallbacks, origin peak
			"no cache": "1000 +0", "cold": "1 +0", "fresh": c.fresh, "stale": "1 +0", "origin down": c.down,
			"cold start": "100 +0 +0 +0 +25", "slow origin": "1 +0 +0 +" + c.fallbacks + " +1",
		} {
			assert.Regexp(t, "(?m)^"+phase+" +1000 +"+want+" ", out.String())
		}
		assert.NotContains(t, out.String(), "fleet")
	}
}

func TestBadArgumentsAreErrors(t *testing.T) {
	require.ErrorContains(t, run(t.Context(), "etcd://", "", io.Discard), `unknown scheme "etcd"`)
	require.ErrorContains(t, run(t.Context(), "", "absent.yaml", io.Discard), "absent.yaml")
	require.ErrorContains(t, run(t.Context(), "noop://", "cached.yaml", io.Discard), "not both")
}
