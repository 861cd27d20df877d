package integration

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached/integration/servers"
	"github.com/cached/cached/internal/testkit"
)

// The program keeps the cores busy and has short timeouts, so this test does not run in parallel.
func TestKittensMovesBetweenBackendsWithNoRebuild(t *testing.T) {
	program, source := filepath.Join(t.TempDir(), "kittens"), filepath.Join(testkit.Root(), "examples", "kittens")
	out, err := exec.CommandContext(t.Context(), "go", "build", "-C", source, "-o", program).CombinedOutput()
	require.NoError(t, err, string(out))
	onBoth(t, func(t *testing.T, k kind, s *servers.Server) {
		cmd := exec.CommandContext(t.Context(), program, "-config", filepath.Join(source, "cached.yaml"))
		cmd.Env = append(os.Environ(), "CACHE_URL="+k.url(s.Addr()))
		out, err := cmd.CombinedOutput()
		require.NoError(t, err, string(out))
		for phase, want := range map[string]string{ // origin calls, errors, near hits, fallbacks, origin peak
			"cold": "1 +0", "fresh": "0 +0", "stale": "1 +0", "origin down": "1 +0", "fleet of 8, cold": "8 +0",
			"cold start": "100 +0 +0 +0 +25", "slow origin": "1 +0 +0 +1000 +1",
			"fleet, lease, cold": "1 +0", "fleet, lease, tag invalidated": "1 +0", "fleet, near": "0 +0 +1000",
		} {
			assert.Regexp(t, "(?m)^"+phase+" +1000 +"+want+" ", string(out))
		}
	})
}
